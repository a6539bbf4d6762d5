# @package data
# Where the logs come from: `path` if it is set, else `env`, else the `demo` that the data group chooses.
demo: null
# Collected: the arguments of qmmr_torch.collect.
env: null  # a Gymnasium id. Beside `path`, it only gives the true value
episodes: 1000
horizon: null  # by default the run's horizon, else the demo's, else the environment's time limit
seed: ${seed}
# Read: the arguments of qmmr_torch.load.
path: null  # a file, a folder of parts, a Minari id or folder, or a list of those to join
columns:  # a name, a list of names, a prefix with *, or null to leave the role out
  observation: auto
  action: auto
  reward: auto
  episode: auto
  environment: auto
  step: auto
  time: auto
  cluster: auto
  weight: auto
  covariate: auto
  terminated: auto
  truncated: auto
  done: auto
  first: auto
  final_row: auto
  valid: auto
  next_observation: auto
  behavior_prob: auto
  behavior_log_prob: auto
  target_prob: auto
  action_mask: auto
  categorical: auto
  continuous: auto
observation_space: null  # 4, [3,2], {n:4,start:1} or {low:-1,high:1,shape:[2]}
action_space: null
ends: null  # terminated, truncated, first_terminal or a time limit
missing: null  # keep or previous, for empty cells of the observation
censored: false  # true if an empty reward means that the episode was lost before that outcome
observed: null  # after, if a row's action and reward led to its observation; between, if only the reward did; or before
autoreset: null  # true drops the rows in which a vector environment resets
fragments: null  # drop or keep the episodes that lack their first steps
window: null  # cut long runs into episodes of this many steps
wide: null  # true for one row an episode, with numbered columns for each visit
normalized: null  # true stretches actions from [-1, 1] to the bounds of action_space
sheet: null
decimal: null
encoding: null
mmap: false
