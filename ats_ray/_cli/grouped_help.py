"""`--help` with the flags in groups, the common ones first."""

from typing import Any

from typer.core import TyperCommand

from ats_ray._base.settings import Options

_COMMON, _REST = "Options", "Training"
# A flag that is named nowhere here is common, unless it is a setting of the run.
_GROUPS = {
    _COMMON: ("parameters", "out", "tolerance", "steps", "time_limit", "seed", "verify", "as_json"),
    "Where it runs": ("shards", "address", "device", "shard_gpus", "staleness", "checkpoint_seconds"),
    "Sampling": ("sampler", "points", "candidates", "indicator", "selection", "boundary_points"),
    _REST: ("recipe", "method", "width", "depth", "features"),
    "The paper's methods": (
        "time_step",
        "indicator_samples",
        "dflm_samples",
        "dflm_form",
        "dflm_reward",
        "dflm_target",
    ),
}


class GroupedCommand(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        records = [(each, record) for each in self.get_params(ctx) if (record := each.get_help_record(ctx))]
        if not any(each.name == "steps" for each, _ in records):  # the other commands have few flags
            return super().format_options(ctx, formatter)
        sections: dict[str, list[Any]] = {"Arguments": []} | {title: [] for title in _GROUPS}
        for each, record in sorted(records, key=lambda pair: _rank(pair[0].name)):
            sections[_group(each)].append(record)
        for title, rows in sections.items():
            with formatter.section(title):
                formatter.write_dl(rows)
        return None


def _group(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return "Arguments"
    if parameter.required:
        return _COMMON
    default = _REST if parameter.name in Options.model_fields else _COMMON
    return next((title for title, names in _GROUPS.items() if parameter.name in names), default)


def _rank(name: str | None) -> int:
    return next((names.index(name) for names in _GROUPS.values() if name in names), len(Options.model_fields))
