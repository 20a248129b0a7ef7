"""Launches, waits for the host and arithmetic, read from the text of a program that XLA has optimised for a GPU.

The counts are of the usual path. A loop whose length XLA knows counts every turn. A branch counts its cheaper side, and
a loop of unknown length counts only its first test, since hdpvi keeps both for fallbacks. Each of those is one wait.
"""

import math
import re
from collections import Counter
from typing import NamedTuple

NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all"}
NO_KERNEL |= {"add-dependency", "async-done", "copy-done"}
ARITHMETIC = {"add", "subtract", "multiply", "divide", "negate", "abs", "maximum", "minimum", "power", "sqrt", "rsqrt"}
ARITHMETIC |= {"exponential", "exponential-minus-one", "log", "log-plus-one", "tanh"}

HEADER = re.compile(r"(?P<entry>ENTRY )?%(?P<name>\S+) .*\{$")
INSTRUCTION = re.compile(
    r" +(?:ROOT )?%(?P<name>\S+) = (?P<type>.+?) (?P<code>[a-z-]+)\((?P<operands>[^)]*)\)(?P<rest>.*)"
)
NAME = re.compile(r"%([\w.-]+)")
CONTRACTED = re.compile(r"""lhs_contracting_dim\w*"?[=:][\[{]([\d,"]*)""")


class Instruction(NamedTuple):
    code: str
    type: str
    operands: list[str]
    attributes: str

    @property
    def shape(self) -> list[int]:
        """Of its first result."""
        found = re.search(r"\[([\d,]*)\]", self.type)
        return [int(size) for size in re.findall(r"\d+", found[1])] if found else []

    def called(self, role: str) -> str:
        return re.search(rf"\b{role}=%([\w.-]+)", self.attributes)[1]


Computation = dict[str, Instruction]


class Program:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, Computation] = {}
        for line in text.splitlines():
            if header := HEADER.match(line):
                computation = self.computations[header["name"]] = {}
                if header["entry"]:
                    self.entry = header["name"]
            elif found := INSTRUCTION.match(line):
                operands = NAME.findall(found["operands"])
                computation[found["name"]] = Instruction(found["code"], found["type"], operands, found["rest"])

    def counts(self, name: str | None = None) -> Counter[str]:
        """The "launches", "waits" and "flop" of a computation, or of the whole program."""
        computation = self.computations[name or self.entry]
        return sum((self._of(instruction, computation) for instruction in computation.values()), Counter())

    def _of(self, instruction: Instruction, computation: Computation) -> Counter[str]:
        if instruction.code in NO_KERNEL:
            return Counter()
        if instruction.code == "call":
            return self.counts(instruction.called("to_apply"))
        if instruction.code == "conditional":
            named = NAME.findall(instruction.attributes.partition("metadata=")[0])
            branches = [self.counts(name) for name in named if name in self.computations]
            return Counter(waits=1) + min(branches, key=lambda counts: counts["launches"])
        if instruction.code == "while":
            turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', instruction.attributes)
            if turns is None:
                return Counter(waits=1) + self.counts(instruction.called("condition"))
            one_turn = self.counts(instruction.called("body"))
            return Counter({name: int(turns[1]) * count for name, count in one_turn.items()})
        return Counter(launches=1, flop=self._flop(instruction, computation))

    def _flop(self, instruction: Instruction, computation: Computation) -> int:
        if instruction.code == "fusion":
            fused = self.computations[instruction.called("calls")]
            return sum(self._flop(inner, fused) for inner in fused.values())
        if instruction.code == "reduce":
            return math.prod(computation[instruction.operands[0]].shape)
        results = math.prod(instruction.shape)
        if instruction.code in ("dot", "custom-call") and (axes := CONTRACTED.search(instruction.attributes)):
            left = computation[instruction.operands[0]].shape
            return 2 * results * math.prod(left[int(axis)] for axis in re.findall(r"\d+", axes[1]))
        return results if instruction.code in ARITHMETIC and instruction.type.startswith("f") else 0
