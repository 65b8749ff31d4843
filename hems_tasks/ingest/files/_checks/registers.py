"""Which of several registers for one flow count. They are added up only when they are shown to be disjoint parts."""

import re
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
import pandas as pd

from hems_tasks.ingest.files import vocabulary as words
from hems_tasks.ingest.files._advice import Refusal, Remedy
from hems_tasks.ingest.files._checks.flows import Flow
from hems_tasks.ingest.files._roles import layout_roles
from hems_tasks.ingest.files.channels import reference
from hems_tasks.ingest.files.header import Table, listed
from hems_tasks.ingest.files.reading import Job
from hems_tasks.layout import Array

_OBIS = re.compile(r"\b(?:1 \d+ )?[12] (?:8|9|29) (\d)\b")
_ENOUGH = 12
"""Intervals, for a pattern in the numbers to be more than chance."""
_AGREEING_SHARE = 0.95
_SWITCHING_SHARE = 0.25
"""Of the intervals, those in which one tariff may give way to another."""


@dataclass(frozen=True)
class Choice:
    """What a role is read from: the whole where it is given, and elsewhere the sum of the parts."""

    parts: list[Flow]
    whole: Flow | None = None
    options: list[list[Flow]] = field(default_factory=list)
    """What it could be read from, likeliest first, if nothing shows which."""

    @property
    def flows(self) -> list[Flow]:
        return [self.whole, *self.parts] if self.whole else self.parts

    def total(self, columns: list[Array] | None = None) -> Array:
        """Of the flows' values, or of other columns in their place."""
        values = np.array(columns or [flow.values for flow in self.flows])
        given = ~np.isnan(values)
        if self.whole:
            given[1:] &= ~given[0]
        total = np.where(given, values, 0).sum(axis=0)
        return np.where(given.any(axis=0) & np.isfinite(total), total, np.nan)


def choose(job: Job, table: Table, flows: list[Flow], unknown: list[Flow], step_s: float) -> dict[str, Choice]:
    """Each role's registers. `unknown` are the columns whose headers mean nothing here."""
    flows = _without_shares(job, table, flows)
    choices = {}
    for role in dict.fromkeys(flow.role for flow in flows):
        rivals = [flow for flow in flows if flow.role == role]
        choice = choices[role] = _as_asked(job, rivals, unknown, step_s)
        if dropped := [flow.name for flow in rivals if flow not in choice.flows]:
            job.reading.note(f"left out {listed(dropped)}, which would count {choice.flows[0].name!r} twice")
    for role, choice in choices.items():
        if choice.options:
            names = listed(list(dict.fromkeys(flow.name for option in choice.options for flow in option)))
            cause = f"{names} could each be {choice.flows[0].channel.target}"
            raise Refusal(cause, [_remedy(job, table, choices, role, option) for option in choice.options])
    _refuse_unexplained_subset(job, table, choices)
    return choices


def _remedy(job: Job, table: Table, choices: dict[str, Choice], role: str, option: list[Flow]) -> Remedy:
    """Names every column that is read, since `columns` leaves out the others."""
    totals = pd.DataFrame({name: choice.total() for name, choice in choices.items()})
    plain = any(flow.channel.plain or flow.channel.chosen for choice in choices.values() for flow in choice.flows)
    columns = {}
    for name, source in layout_roles(job, totals, set(choices), plain).items():
        whole = choices[source].whole
        flows = option if source == role else [whole] if whole else choices[source].parts
        if source != "net" or name == "import_kw":
            columns[name] = [reference(table, flow.channel) for flow in flows]
    return {"columns": columns}


def _as_asked(job: Job, rivals: list[Flow], unknown: list[Flow], step_s: float) -> Choice:
    """The headers that `columns` lists are added up. What a single one of them matches still needs proof."""
    asked = dict.fromkeys(flow.channel.asked for flow in rivals)
    if len(asked) == 1 or job.kind != "meters":
        return _choice(job, rivals, unknown, step_s)
    each = [_choice(job, [flow for flow in rivals if flow.channel.asked == name], unknown, step_s) for name in asked]
    parts = [flow for choice in each for flow in ([choice.whole] if choice.whole else choice.parts)]
    return next((choice for choice in each if choice.options), Choice(parts))


def _choice(job: Job, rivals: list[Flow], unknown: list[Flow], step_s: float) -> Choice:
    if len(rivals) == 1:
        return Choice(rivals)
    marks = _marks(rivals) if job.kind == "meters" else dict.fromkeys(rivals, frozenset[str]())
    copies = {b for a, b in combinations(rivals, 2) if marks[a] == marks[b] and _same(a, b)}
    rivals = [flow for flow in rivals if flow not in copies]
    if (np.sum([~np.isnan(flow.values) for flow in rivals], axis=0) <= 1).all():
        return Choice(rivals)
    if job.kind != "meters":
        return Choice(rivals[:1], options=[[flow] for flow in rivals])
    for flow in rivals if len(rivals) > 2 else ():
        if _is_sum(flow, [other for other in rivals if other is not flow]):
            return Choice([flow])
    return _by_names(rivals, marks, unknown, step_s) or _by_turns(rivals, step_s) or _undecided(rivals, marks)


def _by_names(
    rivals: list[Flow], marks: dict[Flow, frozenset[str]], unknown: list[Flow], step_s: float
) -> Choice | None:
    """A whole, or its tariffs or phases, as the headers name them and as long as the numbers agree."""
    wholes = [flow for flow in rivals if not marks[flow]]
    wholes = [flow for flow in wholes if not any(_is_subset(flow, other, unknown) for other in wholes)]
    phases = [flow for flow in rivals if any(map(words.PHASE.are, marks[flow]))]
    tariffs = [flow for flow in rivals if marks[flow] and flow not in phases]
    parts = tariffs or phases
    if len(wholes) > 1:
        return None
    if wholes:
        if not all(_within(flow, wholes[0]) for flow in tariffs):
            return None
        # Registers in rows come and go, as when a tariff ends.
        in_rows = all(flow.channel.column is wholes[0].channel.column for flow in parts)
        return Choice(parts, wholes[0]) if parts and in_rows and _are_distinct(parts, marks, step_s) else Choice(wholes)
    return Choice(parts) if _are_distinct(parts, marks, step_s) else None


def _are_distinct(parts: list[Flow], marks: dict[Flow, frozenset[str]], step_s: float) -> bool:
    """A bare number may count tariffs, or anything else: within a day, tariffs show themselves by taking turns."""
    for one, other in combinations(parts, 2):
        differences = marks[one] ^ marks[other]
        active = _active([one, other])
        if not differences and (active > 1).any():
            return False
        doubtful = all(map(str.isdigit, differences)) and step_s <= 3600 and (active > 0).sum() >= _ENOUGH
        if doubtful and (active > 1).sum() > _SWITCHING_SHARE * (active > 0).sum():
            return False
    return True


def _by_turns(rivals: list[Flow], step_s: float) -> Choice | None:
    """Registers that never run at once are disjoint. So are import and export, so the direction must be named."""
    active = _active(rivals)
    named = not any(flow.channel.guessed for flow in rivals)
    if named and (active > 0).sum() >= _ENOUGH and (active > 1).sum() <= (active > 0).sum() * min(0.1, step_s / 36_000):
        return Choice(rivals)
    return None


def _undecided(rivals: list[Flow], marks: dict[Flow, frozenset[str]]) -> Choice:
    ranked = sorted(rivals, key=lambda flow: -np.nansum(np.abs(flow.values[np.isfinite(flow.values)])))
    singles = [[flow] for flow in ranked[:4]]
    nested = all(_within(flow, ranked[0]) for flow in ranked[1:])
    alike = len({flow.readings_kwh is None for flow in rivals}) == 1
    summed = [rivals] if alike else []
    options = [*summed, *singles] if all(marks.values()) and not nested else [*singles, *summed]
    return Choice(options[0], options=options)


def _marks(rivals: list[Flow]) -> dict[Flow, frozenset[str]]:
    """The words for a tariff or phase that set each name apart. An OBIS code ends in its tariff, or 0 for all."""
    found = {}
    for flow in rivals:
        name = _OBIS.sub(lambda code: "" if code[1] == "0" else f"t{code[1]}", words.fold(flow.name))
        found[flow] = frozenset(words.PHASE.among(name) or words.TARIFF.among(name))
    common = frozenset.intersection(*found.values())
    return {flow: marks - common for flow, marks in found.items()}


def _active(flows: list[Flow]) -> Array:
    return np.sum([np.isfinite(flow.values) & (flow.values != 0) for flow in flows], axis=0)


def _excess(parts: list[Flow], whole: Flow) -> tuple[Array, Array]:
    """By how much the parts exceed the whole wherever all are given, and how much of that rounding explains."""
    given = np.isfinite([flow.values for flow in (whole, *parts)]).all(axis=0)
    excess = sum(np.abs(flow.values[given]) for flow in parts) - np.abs(whole.values[given])
    steps = sum(flow.step * (0.51 if flow.readings_kwh is None else 1.01) for flow in (whole, *parts))
    return excess, np.broadcast_to(steps, given.shape)[given] + 1e-9


def _within(part: Flow, whole: Flow) -> bool:
    excess, slack = _excess([part], whole)
    return not len(excess) or (excess <= slack).mean() >= _AGREEING_SHARE


def _same(one: Flow, other: Flow) -> bool:
    return np.allclose(one.values, other.values, 1e-9, 1e-9, equal_nan=True)


def _is_sum(whole: Flow, parts: list[Flow]) -> bool:
    excess, slack = _excess(parts, whole)
    size = np.abs(whole.values[np.isfinite(whole.values)])
    if len(np.unique(size)) < 4 or len(excess) < 4 or (np.abs(excess) <= slack).mean() < _AGREEING_SHARE:
        return False
    # Coarse rounding excuses much in one interval, but not in the long run.
    return abs(excess.mean()) <= 0.05 * size.mean()


def _is_subset(part: Flow, whole: Flow, unknown: list[Flow]) -> bool:
    """Smaller throughout is not enough, as a garage uses less than a house. A word or the remainder has to show it."""
    if part is whole or not _within(part, whole) or _excess([part], whole)[0].sum() >= 0:
        return False
    said = words.SHARE.within(part.name) or (words.WHOLE.within(whole.name) and not words.WHOLE.within(part.name))
    return said or any(_is_sum(whole, [part, rest]) for rest in unknown)


def _without_shares(job: Job, table: Table, flows: list[Flow]) -> list[Flow]:
    """An energy community splits what the meter saw into a shared part and a rest, which may be called the import."""
    if job.kind != "meters" or any(flow.channel.plain or flow.channel.chosen for flow in flows):
        return flows
    names = [*(column.described for column in table.columns), *(flow.name for flow in flows)]
    if not any(map(words.SHARE.within, names)):
        return flows
    for vague, side in (("consumption", "import_kw"), ("production", "export_kw")):
        wholes = [flow for flow in flows if flow.role == vague and not words.SHARE.within(flow.name)]
        shares = [flow for flow in flows if flow.side == side and flow not in wholes]
        if len(wholes) == 1 and shares and all(_within(flow, wholes[0]) for flow in shares):
            job.reading.note(f"left out {listed([flow.name for flow in shares])}, as part of {wholes[0].name!r}")
            flows = [flow.in_role(side) if flow in wholes else flow for flow in flows if flow not in shares]
    return flows


def _refuse_unexplained_subset(job: Job, table: Table, choices: dict[str, Choice]) -> None:
    """Import below consumption takes PV or sharing, and which of the two decides what the meter saw."""
    if choices.keys() != {"import_kw", "consumption"} or any(words.OWN_USE.within(c.header) for c in table.columns):
        return
    drawn, used = choices["import_kw"], choices["consumption"]
    if any(flow.channel.plain for flow in drawn.flows):
        return
    part, whole = drawn.total(), used.total()
    smaller = part < 0.98 * whole
    if not smaller.any() or (part > 1.02 * whole).sum() > (1 - _AGREEING_SHARE) * len(whole):
        return
    # The sun sets, and a home's own meter does not wait for an allocation.
    shared = smaller.sum() > 0.75 * np.isfinite(part).sum() or np.isnan(part).sum() > np.isnan(whole).sum()
    options = [used.flows, drawn.flows] if shared else [drawn.flows, used.flows]
    raise Refusal(
        f"{drawn.flows[0].name!r} is a part of {used.flows[0].name!r}: the meter saw the whole if the rest was shared "
        "by others, and the part if the rest was the home's own PV",
        [_remedy(job, table, choices, "import_kw", option) for option in options],
    )
