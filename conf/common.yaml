# What every program shares. A program's own file sets hydra.job.name and hydra.help.header, and explains its
# main settings in hydra.help.footer.
defaults:
  - launcher: null
  - _self_

hydra:
  run:
    dir: outputs/${hydra.job.name}/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: multirun/${hydra.job.name}/${now:%Y-%m-%d_%H-%M-%S_%f}
  # Hydra would write these before the job starts, so a failed run could replace an earlier run's files.
  output_subdir: null
  job_logging:
    root:
      level: WARNING
      handlers: [console]
    handlers:
      console:
        stream: ext://sys.stderr
      file:
        delay: true
  callbacks:
    sweep:
      _target_: qmmr_torch.cli.sweeps.Sweep
  help:
    footer: ""
    template: |
      ${hydra.help.header}
      ${hydra.help.footer}
      Choose with group=option, and add --help to see that option's settings:
      $APP_CONFIG_GROUPS
      --cfg job lists every setting, --multirun sweeps over key=a,b,c, and hydra.run.dir=FOLDER sets the run's folder.
