"""The command line's options, as the pipeliner's."""

from __future__ import annotations

from typing import Any

from pipeliner import job_options

from relion_racer.job.options import OPTIONS, Option

_ELSEWHERE = ("o", "in_parts", "in_coords", "in_mics", "j", "pipeline_control")
_GROUPS = {
    "Main": ("diameter", "keep_diameter"),
    "Filters": ("remove_duplicates", "remove_edge", "max_uncertainty", "skip_bad"),
    "Compute": ("gpu", "cpu"),
}

BY_FLAG = {option.flag: option for option in OPTIONS}
PARAMETERS = [option for option in OPTIONS if option.flag not in _ELSEWHERE]


def _described(option: Option) -> dict[str, Any]:
    unit = " (Å)" if option.placeholder.endswith("Å") else ""
    return {"label": f"{option.label}{unit}:", "help_text": f"{option.help[0].upper()}{option.help[1:]}."}


def input_field(flag: str, node_type: str, *, is_required: bool) -> Any:
    """An input, which a continued job may not change."""
    return job_options.InputNodeJobOption(**_described(BY_FLAG[flag]), node_type=node_type, is_required=is_required)


def parameter_field(option: Option) -> Any:
    """Of the kind that the option's placeholder calls for. Left blank, it keeps the command's default."""
    group = next((name for name, flags in _GROUPS.items() if option.flag in flags), "Advanced")
    common = _described(option) | {"in_continue": True, "jobop_group": group}
    if option.placeholder == "yes|no":
        return job_options.BooleanJobOption(**common, default_value=False)
    if option.placeholder in ("Å", "N"):
        return job_options.FloatJobOption(**common)
    if option.bare is None:
        return job_options.MultipleChoiceJobOption(
            **common, choices=option.placeholder.split("|"), default_value="auto"
        )
    return job_options.StringJobOption(**common)


def as_arguments(flag: str, field: Any) -> list[str]:
    """What a field adds to the command line."""
    if isinstance(field, job_options.BooleanJobOption):
        return [f"--{flag}=yes"] if field.get_boolean() else []
    return [] if field.is_blank or field.value == field.default_value else [f"--{flag}={field.value}"]
