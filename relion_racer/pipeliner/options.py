"""The command line's options, as the pipeliner's."""

from __future__ import annotations

from typing import Any

from pipeliner import job_options

from relion_racer.job.options import OPTIONS, Option

BY_FLAG = {option.flag: option for option in OPTIONS}
PARAMETERS = [option for option in OPTIONS if option.group not in ("Job", "Inputs")]


def _described(option: Option) -> dict[str, Any]:
    unit = " (Å)" if option.placeholder.endswith("Å") else ""
    return {"label": f"{option.label}{unit}:", "help_text": f"{option.help[0].upper()}{option.help[1:]}."}


def input_field(flag: str, node_type: str, *, is_required: bool) -> Any:
    """An input, which a continued job may not change."""
    return job_options.InputNodeJobOption(**_described(BY_FLAG[flag]), node_type=node_type, is_required=is_required)


def parameter_field(option: Option) -> Any:
    """Left blank, it keeps the command's default."""
    common = _described(option) | {"in_continue": True, "jobop_group": option.group}
    if option.kind == "switch":
        return job_options.BooleanJobOption(**common, default_value=False)
    if option.kind == "number":
        return job_options.FloatJobOption(**common)
    if option.kind == "choice":
        return job_options.MultipleChoiceJobOption(
            **common, choices=option.placeholder.split("|"), default_value="auto"
        )
    return job_options.StringJobOption(**common)


def as_arguments(flag: str, field: Any) -> list[str]:
    """What a field adds to the command line."""
    if isinstance(field, job_options.BooleanJobOption):
        return [f"--{flag}=yes"] if field.get_boolean() else []
    return [] if field.is_blank or field.value == field.default_value else [f"--{flag}={field.value}"]
