"""What columns are called: the names that give a role, other libraries' layouts, and names that only hint at one."""

import functools
import re
import unicodedata

from qmmr_torch.errors import advice

# For each role, the first of these that is present. A role without any is never assumed.
DEFAULT_NAMES: dict[str, tuple[str, ...]] = {
    "episode": ("episode", "episode_id", "episode_index", "trajectory", "trajectory_id", "traj_id"),
    "environment": (),
    "step": ("step",),
    "time": (),
    "cluster": (),
    "weight": (),
    "covariate": (),
    "reward": ("reward", "rewards"),
    "terminated": ("terminated", "terminals", "terminal", "terminations", "is_terminal"),
    "truncated": ("truncated", "timeouts", "timeout", "truncations"),
    "done": ("done", "dones", "episode_terminals", "is_last"),
    "first": (),
    "final_row": (),
    "valid": (),
    "behavior_prob": ("behavior_prob", "behaviour_prob"),
    "behavior_log_prob": ("behavior_log_prob", "behaviour_log_prob"),
    "target_prob": ("target_prob", "target_prob_*"),
    "action_mask": ("action_mask", "action_masks", "action_mask_*"),
    "next_observation": ("next_observation", "next_observations", "next_obs", "next_obs_*", "next_observation_*"),
    "observation": ("observation", "observations", "obs", "obs_*", "observation_*", "obs.*", "observation.*"),
    "action": ("action", "actions", "action_*", "action.*"),
}
RLLIB_NAMES = {
    "episode": ("eps_id",),
    "time": ("t",),  # not `step`: a file may start in the middle of a count
    "terminated": ("terminateds",),
    "truncated": ("truncateds",),
    "next_observation": ("new_obs", "new_obs_*"),
}
# TorchRL keeps what follows the action under "next". Its other flags are about the state before the action.
TORCHRL_NAMES = {
    "episode": ("collector_traj_ids", "traj_ids"),
    "time": ("step_count",),
    "valid": ("collector_mask",),
    "reward": ("next_reward",),
    "terminated": ("next_terminated",),
    "truncated": ("next_truncated",),
    "done": ("next_done",),
    "next_observation": ("next_observation", "next_observation_*"),
}

_ID = r"(_?(ids?|idx|index|no|nr|num|number|key|uuid|code|name))?"
_FLAG = r"((is|was|has|episode|ep|env|infos?)_)*({})s?(_(flag|step|row|state|of_episode|episode|reached))?"
# Matched against the whole of `words(name)`.
HINTS = {
    "episode": r"(\w+_)?(episodes?|eps?|traj|trajector(y|ies)|session|rollout|run|trial|game|match|(icu)?stay|hadm"
    rf"|admission|encounter|journey|conversation|dialog(ue)?|sequence|trip|case){_ID}",
    "cluster": r"(\w+_)?(user|patient|customer|client|subject|person|participant|student|player|member|account"
    rf"|visitor|household|learner|subscriber|respondent|driver|cluster){_ID}|uid|pid|mrn|id",
    "step": rf"t|((time|env|episode|ep)_?)?steps?(_count|{_ID})|(turn|tick|frame|stage|bloc|seq){_ID}",
    "period": rf"(day|week|month|year|quarter|hour|period|round|visit|wave|window|cycle|epoch|order)s?{_ID}"
    r"|(\w+_)?(elapsed|offset|minutes|seconds)(_\w+)?|\w+_(since|from|after)_(start|begin\w*|admission|baseline|signup)",
    "worker": rf"(worker|seed|env|environment|process){_ID}",
    "time": r"(\w+_)?(time_?stamp|date_?time|date|ts)(_(utc|ms|s|ns))?|\w+_at|when"
    r"|((event|chart|log|obs|observation|action|decision|record|visit|unix|wall|sim|start)_?)?time(_(utc|ms|s|ns))?",
    # These count up and start again, or count down, without being steps.
    "no step": r"(\w+_)?(hour|minute|weekday|dow|day_of_\w+|month|position|pos|slot|rank|fold|shard|worker|env|arm"
    rf"|left|remaining|to_go|countdown|ttl){_ID}|(remaining|\w+_until|\w+_to)_\w+",
    "terminated": _FLAG.format("terminal|terminated|termination|terminate|term|absorbing|game_?over"),
    "truncated": _FLAG.format("truncated|truncation|trunc|time_?out|timed_out|time_?limit(_truncated)?|censored"),
    "done": _FLAG.format("done|end|ended|last|final|finished|over|eoe|d"),
    "first": _FLAG.format("first|start|init|reset|new_episode|begin"),
    "goes on": r"not_(done|terminal)s?|masks?|discounts?|continues?|cont|nonterminals?",
    "valid": r"(is_)?(valid|filled|mask)",
    "weight": r"((sample|sampling|survey|row|case|episode|example|instance|design|freq|frequency|p|s)_?)?"
    r"(weights?|wt|wgt)|w|multiplicity|(n_|num_)?copies|inv(erse)?_sampl\w+|\w*sampl\w+_(factor|weights?)"
    r"|(?!(body|birth|net|gross|patient|item|package|importance|is|ips|ipw|obs|model|loss)_)\w+_weight",
    "count": r"n|counts?|freq|frequency|(n|num)_(rows|episodes|users|obs)",
    "sampling rate": r"(sample|sampling|keep|inclusion|downsample|downsampling)_(rate|prob|probability|fraction)",
    "reward": r"(\w+_)?(r|rew|rewards?|click(ed|s)?|outcome|conver(sion|ted)|revenue|profit|payoff|gain|return|score"
    r"|purchased?|success|utility|y)",
    "action": r"(\w+_)?(a|acts?|action|item|treatment|arm|decision|choice|offer|dose|intervention|variant|ad"
    rf"|recommendation|move){_ID}",
    "observation": r"(\w+_)?(s|x|state|context|features?|feat)s?(_?\d+|_\w+)?",
    "behavior_prob": r"(action_|logging_)?(propensity(_score)?|pscore|prob(ability)?|log_?p(rob)?)",
}


@functools.lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """A name without regard to letter case, padding, invisible marks, or spaces and hyphens for underscores."""
    visible = re.sub("[\ufeff\u200b-\u200f\u2060]", "", unicodedata.normalize("NFKC", name))
    return re.sub(r"[\s\-]+", "_", visible.strip().casefold())


@functools.lru_cache(maxsize=4096)
def words(name: str) -> str:
    """Looser than `plain`: userId, user.id and ('user', 'id') all become user_id."""
    return re.sub(r"[\W_]+", "_", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name[:200]))).strip("_")


def hints_at(name: str, *kinds: str) -> bool:
    """Whether a name suggests any of these keys of `HINTS`."""
    return any(re.fullmatch(HINTS[kind], words(name)) for kind in kinds)


def default_names(names: list[str]) -> dict[str, tuple[str, ...]]:
    """`DEFAULT_NAMES`, with those of the library whose layout these columns have."""
    present = {words(name): name for name in names}
    flagged = {"next_done", "next_terminated"} & set(present)
    # Beside a reward, next_reward or nextReward is a helper column, unless a whole group such as next.* is there.
    if "next_reward" in present and (
        not {"reward", "rewards"} & set(present) or (flagged and re.search(r"[./,]", present["next_reward"]))
    ):
        separator = plain(present["next_reward"]).removeprefix("next").removesuffix("reward")
        own = {role: tuple(present.get(name, name) for name in known) for role, known in TORCHRL_NAMES.items()}
        own["episode"] += DEFAULT_NAMES["episode"]
        own["next_observation"] += (f"next{separator}observation{separator}*",)
        return DEFAULT_NAMES | (own if flagged else {"reward": own["reward"]})
    if is_rllib(names):
        return {role: known + RLLIB_NAMES.get(role, ()) for role, known in DEFAULT_NAMES.items()}
    return DEFAULT_NAMES


def is_rllib(names: list[str]) -> bool:
    """Whether these are the columns that RLlib writes."""
    present = set(map(words, names))
    return "terminateds" in present or {"eps_id", "dones"} <= present


def matching(pattern: str, names: list[str]) -> list[str]:
    """A pattern that ends in * gives numbered columns in the order of their numbers, and others as they come."""
    if pattern in names and pattern not in {name for patterns in DEFAULT_NAMES.values() for name in patterns}:
        return [name for name in names if name == pattern]
    if not pattern.endswith("*"):
        return [name for name in names if plain(name) == plain(pattern)]
    prefix = plain(pattern)[:-1]
    found = [name for name in names if plain(name).startswith(prefix)]
    if all(plain(name).removeprefix(prefix).isdecimal() for name in found):
        found.sort(key=lambda name: int(plain(name).removeprefix(prefix)))
    return found


def mapping(**roles: object) -> str:
    """Advice on `columns`."""
    return advice(columns=roles)
