defaults:
  - evaluation
  - _self_

policies: null  # by name; by default, three of the demo's

hydra:
  job:
    name: compare
  help:
    header: |
      qmmr-compare ranks several policies on one set of logs.

        qmmr-compare                                  a demo on CartPole, beside the true values
        qmmr-compare data.path=logs.csv +policies.mine=my_module.my_policy +policies.random=uniform
        qmmr-compare data.path=logs.npz +policy@policies.old=sb3 policies.old.model=old.zip \
                                        +policy@policies.new=sb3 policies.new.model=new.zip
