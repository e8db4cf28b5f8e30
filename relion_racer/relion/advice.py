"""Advice as a value: one of RELION's jobs with its settings, or its commands. The log and the report print it."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

Job = Literal[
    "Particle extraction", "Subset selection", "2D classification", "3D classification", "this job again", "commands"
]


@dataclass(frozen=True)
class Advice:
    """One step for the user to take."""

    purpose: str
    """The start of a sentence, such as "Next, for centred boxes"."""
    job: Job
    settings: Mapping[str, object] = field(default_factory=dict)
    """By the labels of the GUI's fields. Those that are left out keep their defaults."""
    commands: Sequence[Sequence[object]] = ()
    remarks: Sequence[str] = ()
    like: Advice | None = None
    """Another step of the same job that is printed in full. Only the settings that differ from its are printed."""
    is_next: bool = False
    """That step is printed last, and the others in the order in which they are taken."""

    def remarking(self, *remarks: str) -> Advice:
        """With these further remarks."""
        return replace(self, remarks=[*self.remarks, *remarks])

    def lines(self) -> list[str]:
        """A sentence, and what to type. A command comes last, where it is easily copied."""
        if self.commands:
            return [f"{self.purpose}.", *self.remarks, *(f"  {shlex.join(map(str, x))}" for x in self.commands)]
        how = "with" if self.like is None else f"as {'for the next job' if self.like.is_next else 'above'}, but with"
        return [f"{self.purpose}, run {self.job} {how}:", *self._fields(), *self.remarks]

    def _fields(self) -> Iterator[str]:
        for label, value in self.settings.items():
            if self.like is None or self.like.settings.get(label) != value:
                text = ("No", "Yes")[value] if isinstance(value, bool) else value
                yield f"  {label}{':' * (not label.endswith('?'))} {text}"
