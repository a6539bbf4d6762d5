"""Policies from `torch.export` files."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.export import ExportedProgram

from qmmr_torch.data.spaces import Observations, leaves, map_leaves
from qmmr_torch.errors import InputError
from qmmr_torch.policies.binding import Adapter, Policy, Setting
from qmmr_torch.policies.functions import Function, check_kind


@dataclass(frozen=True)
class Exported(Adapter):
    """A `torch.export.save` file whose program `returns` "probabilities", "logits" or "actions".

    Loading the file can run code from it. Export in eval mode, with an example of two or more rows and a dynamic batch,
    which may be bounded: `dynamic_shapes=({0: torch.export.Dim("batch")},)`. A program with dropout or batch
    normalization in training mode is refused.

    An input named `step` gets the step. Give its example as a tensor or mark it `Dim.DYNAMIC`: a plain integer is
    traced as a constant, and the program is then refused at any other step.
    """

    path: str | os.PathLike[str]
    returns: str

    def __post_init__(self) -> None:
        check_kind(self.returns)

    def bind(self, setting: Setting) -> Policy:
        try:
            with Path(self.path).open("rb") as file, torch.device("cpu"):
                program = torch.export.load(file)
                module = program.module()
        except Exception as error:
            raise InputError(
                f"Cannot load {self.path} as a policy: {error}\nWrite it with torch.export.save; a file from "
                "torch.save or torch.jit.save is another format."
            ) from error
        if operation := _training_operation(program):
            raise InputError(
                f"{self.path} was exported in training mode: its {operation} acts at random, or on the whole batch, "
                "and a loaded program cannot be switched. Call .eval() on the network, and export it again."
            )
        runner = _Runner(self.path, program, module)
        return Function(runner.at_step if "step" in runner.inputs else runner.run, self.returns).bind(setting)


class _Runner:
    """Calls a program the way it was traced: by position or keyword, in its dtype, on batches within its bounds."""

    def __init__(self, path: str | os.PathLike[str], program: ExportedProgram, module: torch.nn.Module) -> None:
        self.path, self.module = path, module
        names = [each.arg.name for each in program.graph_signature.input_specs if each.kind.name == "USER_INPUT"]
        examples = {node.name: node.meta.get("val") for node in program.graph.nodes if node.op == "placeholder"}
        self.inputs = {name: examples[name] for name in names}
        positions, self.keywords = program.call_spec.in_spec.unflatten(names)
        self.order = ["step" if name == "step" else "observations" for name in positions]
        first: Any = next((value for name, value in self.inputs.items() if name != "step"), None)
        batch: Any = first.shape[0] if isinstance(first, Tensor) and first.ndim else 0
        if isinstance(batch, int):
            raise InputError(
                f"{path} was exported for one fixed batch size. Export it with an example batch of 2 or more "
                "and dynamic_shapes=({0: torch.export.Dim('batch')},)."
            )
        bounds = program.range_constraints.get(batch.node.expr)
        self.dtype: torch.dtype = first.dtype
        self.fewest = max(int(bounds.lower), 1) if bounds else 1
        self.most = int(bounds.upper) if bounds and float(bounds.upper) < math.inf else None

    def at_step(self, observations: Observations, step: int) -> Any:
        example = self.inputs["step"]
        if isinstance(example, int | float) and example != step:
            raise InputError(
                f"{self.path} was exported with step fixed at {example}, so it does not say what the policy does at "
                f"step {step}. Export it with the step as a tensor, such as torch.tensor(0)."
            )
        return self.run(observations, step)

    def run(self, observations: Observations, at: int = 0) -> Any:
        # A program is traced for the dtype of its example, and may compute wrongly with another.
        observations = observations.to(self.dtype) if isinstance(observations, Tensor) else observations
        parts: list[Tensor] = []
        for rows in torch.arange(len(leaves(observations)[0]), device="cpu").split(self.most or 2**62):
            padded = torch.cat([rows, rows[:1].expand(max(self.fewest - len(rows), 0))])
            output = self._call(map_leaves(lambda leaf: leaf[padded], observations), at)  # noqa: B023
            if not isinstance(output, Tensor):
                return output  # for `Function` to refuse
            parts.append(output[: len(rows)] if len(padded) > len(rows) else output)
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def _call(self, observations: Observations, at: int) -> Any:
        example, step = self.inputs.get("step"), at
        if isinstance(example, Tensor):
            shape = [size if isinstance(size, int) else len(leaves(observations)[0]) for size in example.shape]
            step = torch.full(shape, at, device=example.device, dtype=example.dtype)  # type: ignore[assignment]
        keywords = {name: step if name == "step" else observations for name in self.keywords}
        return self.module(*(step if name == "step" else observations for name in self.order), **keywords)


def _training_operation(program: ExportedProgram) -> str | None:
    """The name of an operation that was traced in training mode and acts otherwise in eval mode, if there is one."""
    graphs = (module.graph for module in program.graph_module.modules() if isinstance(module, torch.fx.GraphModule))
    for node in (node for graph in graphs for node in graph.nodes if hasattr(node.target, "_schema")):
        schema = node.target._schema
        given = dict(zip((each.name for each in schema.arguments), node.args, strict=False)) | node.kwargs
        drops = given.get("p", given.get("dropout", 1))
        # Instance normalization comes apart into a batch normalization without statistics, which is the same in eval.
        in_training = (given.get("train") or given.get("training")) and schema.overload_name != "no_stats"
        if (in_training and drops) or given.get("dropout_p"):
            return schema.name.removeprefix("aten::").strip("_")
    return None
