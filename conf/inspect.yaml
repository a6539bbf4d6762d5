defaults:
  - common
  - sources
  - data: file
  - _self_

seed: 0

hydra:
  job:
    name: inspect
  help:
    header: |
      qmmr-inspect shows how logs are read: the episodes, each column's role, the labels' codes, the ignored columns,
      and the overrides to add where the logs contradict the reading.

        qmmr-inspect data.path=visits.csv
        qmmr-inspect data.path=visits.xlsx data.columns.episode=patient data.columns.time=seen data.missing=keep
    footer: |
      data.path=FILE                  a file, a folder of parts, or a Minari id
      data.columns.ROLE=NAME          a column, [a,list], a prefix* or null, for observation, action, reward, episode,
                                      step, time, terminated, truncated, done, cluster, weight and the other roles
      data.columns.categorical=[a,b]  read these as categories; data.columns.continuous as quantities
      data.ends=terminated            or truncated, first_terminal or a time limit, where no flag says how episodes end
      data.missing=keep               or previous, for empty cells of the observation
      data.censored=true              an empty reward means that the episode was lost before that outcome
      data.observed=after             a row's action and reward led to its observation
      data.window=24, data.wide=true  cut a long run into episodes; read columns for each visit as steps
      data.autoreset, data.fragments, data.normalized   where a warning names them
      data.decimal, data.encoding, data.sheet   where a file leaves them open
      The same overrides work in qmmr-train, qmmr-compare and qmmr-collect.
