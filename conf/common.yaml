# What every program shares. A program's own file sets hydra.job.name and hydra.help.header.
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
  help:
    template: |
      ${hydra.help.header}
      Groups (choose with group=option):

      $APP_CONFIG_GROUPS
      Settings (change with key=value; add --help to a command to see those of its groups):

      $CONFIG
      hydra.run.dir=FOLDER sets the run's folder, and --multirun sweeps over key=a,b,c.
