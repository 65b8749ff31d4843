"""Which of several registers for one flow count. They are added up only when they are shown to be disjoint parts."""

import re
from dataclasses import dataclass, field
from itertools import combinations, permutations
from os.path import commonprefix

import numpy as np
import pandas as pd

from hems_tasks.ingest.files import vocabulary as words
from hems_tasks.ingest.files._advice import Refusal, Remedy
from hems_tasks.ingest.files._checks.flows import Flow
from hems_tasks.ingest.files._checks.relations import (
    AGREEING_SHARE,
    are_same,
    excess_over,
    is_sum,
    is_within,
    running,
    sums_up,
    take_turns,
)
from hems_tasks.ingest.files._roles import layout_roles
from hems_tasks.ingest.files.channels import reference
from hems_tasks.ingest.files.header import Table, listed
from hems_tasks.ingest.files.reading import Job
from hems_tasks.layout import Array

_OBIS = re.compile(r"\b(?:1 \d+ )?[12] (?:8|9|29) (\d)\b")
_ENOUGH = 12
"""Intervals, for a pattern in the numbers to be more than chance."""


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

    def incomplete(self, group: Array) -> Array:
        """Where one tariff's counter lacks a home's first or last readings, so that the sum is unknown."""
        found = np.zeros(len(group), bool)
        if self.whole or any(flow.readings_kwh is None for flow in self.parts):
            return found
        given = ~np.isnan([flow.values for flow in self.parts])
        intervals = np.bincount(group, given.any(axis=0))
        for own in given:
            beside_others = np.bincount(group, own & (given.sum(axis=0) > 1))
            found |= ~own & (beside_others >= 0.75 * intervals)[group]
        return found


def choose(job: Job, table: Table, flows: list[Flow], unknown: list[Flow], step_s: float) -> dict[str, Choice]:
    """Each role's registers. `unknown` are the columns whose headers mean nothing here."""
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
    copies = {b for a, b in combinations(rivals, 2) if marks[a] == marks[b] and are_same(a, b)}
    copies |= {a for a, b in permutations(rivals, 2) if a.per_interval and sums_up(a, b)}
    rivals = [flow for flow in rivals if flow not in copies] or rivals
    if (np.sum([~np.isnan(flow.values) for flow in rivals], axis=0) <= 1).all():
        return Choice(rivals)
    if job.kind != "meters":
        rivals.sort(key=lambda flow: (words.ONE_WAY.within(flow.name), len(words.fold(flow.name).split())))
        return Choice(rivals[:1], options=[[flow] for flow in rivals])
    for flow in rivals if len(rivals) > 2 else ():
        if is_sum(flow, [other for other in rivals if other is not flow]):
            return Choice([flow])
    return _by_names(rivals, marks, unknown, step_s) or _by_turns(rivals) or _undecided(rivals, marks)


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
        if not all(is_within(flow, wholes[0]) for flow in tariffs):
            return None
        # Registers in rows come and go, as when a tariff ends.
        in_rows = all(flow.channel.column is wholes[0].channel.column for flow in parts)
        return Choice(parts, wholes[0]) if parts and in_rows and _are_distinct(parts, marks, step_s) else Choice(wholes)
    return Choice(parts) if _are_distinct(parts, marks, step_s) else None


def _are_distinct(parts: list[Flow], marks: dict[Flow, frozenset[str]], step_s: float) -> bool:
    """A bare number may count tariffs, or anything else. Within a day, tariffs show themselves by taking turns."""
    for one, other in combinations(parts, 2):
        differences = marks[one] ^ marks[other]
        active = running([one, other])
        if not differences and (active > 1).any():
            return False
        doubtful = all(map(str.isdigit, differences)) and step_s <= 3600 and (active > 0).sum() >= _ENOUGH
        if doubtful and not take_turns(one, other):
            return False
    return True


def _by_turns(rivals: list[Flow]) -> Choice | None:
    """Registers that never run at once are disjoint. So are import and export, so the direction must be named."""
    active = running(rivals)
    named = not any(flow.channel.guessed for flow in rivals)
    if named and (active > 0).sum() >= _ENOUGH and all(take_turns(*pair) for pair in combinations(rivals, 2)):
        return Choice(rivals)
    return None


def _undecided(rivals: list[Flow], marks: dict[Flow, frozenset[str]]) -> Choice:
    ranked = sorted(rivals, key=lambda flow: -np.nansum(np.abs(flow.values[np.isfinite(flow.values)])))
    singles = [[flow] for flow in ranked[:4]]
    nested = all(is_within(flow, ranked[0]) for flow in ranked[1:])
    alike = len({flow.readings_kwh is None for flow in rivals}) == 1
    summed = [rivals] if alike else []
    # Two measurements of one flow differ little, and a second table repeats a header.
    excess = excess_over(ranked[1:2], ranked[0])[0]
    apart = np.abs(excess).sum() > 0.1 * np.nansum(np.abs(ranked[0].values))
    named = len({flow.name for flow in rivals}) == len(rivals) and not rivals[0].channel.guessed
    options = [*summed, *singles] if not nested and (all(marks.values()) or (apart and named)) else [*singles, *summed]
    # `Consumption last year` is no part of the `Consumption` beside it, and the latter is the reading.
    bare = [flow for flow in rivals if all(_qualifies(other, flow) for other in rivals if other is not flow)]
    options.sort(key=lambda option: option != bare)
    return Choice(options[0], options=options)


def _qualifies(longer: Flow, bare: Flow) -> bool:
    """Tells whether one name has all the words of another, alone or in compounds, and more."""
    text = words.squeeze(longer.name)
    return len(text) > len(words.squeeze(bare.name)) and all(word in text for word in words.fold(bare.name).split())


def _marks(rivals: list[Flow]) -> dict[Flow, frozenset[str]]:
    """The words for a tariff or phase that set each name apart. An OBIS code ends in its tariff, or 0 for all."""
    found = {}
    # Words may be glued together, as in standhoog and standlaag.
    stem = commonprefix([words.fold(flow.name) for flow in rivals])  # noqa: RUF071
    for flow in rivals:
        name = _OBIS.sub(lambda code: "" if code[1] == "0" else f"t{code[1]}", words.fold(flow.name))
        found[flow] = frozenset(words.PHASE.among(name) or words.TARIFF.among(name))
        if not found[flow] and stem.isalpha() and words.TARIFF.are(rest := name.removeprefix(stem).partition(" ")[0]):
            found[flow] = frozenset([rest])
    common = frozenset.intersection(*found.values())
    return {flow: marks - common for flow, marks in found.items()}


def _is_subset(part: Flow, whole: Flow, unknown: list[Flow]) -> bool:
    """Smaller throughout is not enough, as a garage uses less than a house. A word or the remainder has to show it."""
    if part is whole or not is_within(part, whole) or excess_over([part], whole)[0].sum() >= 0:
        return False
    said = words.SHARE.within(part.name) or (words.WHOLE.within(whole.name) and not words.WHOLE.within(part.name))
    return said or any(is_sum(whole, [part, rest]) for rest in unknown)


def _refuse_unexplained_subset(job: Job, table: Table, choices: dict[str, Choice]) -> None:
    """Import below consumption takes PV or sharing, and which of the two decides what the meter saw."""
    role = "net" if "net" in choices else "import_kw"
    if choices.keys() - {"export_kw"} != {role, "consumption"}:
        return
    drawn, used = choices[role], choices["consumption"]
    part, whole = drawn.total(), used.total()
    if drawn.flows[0].channel.plain or (part < 0).any() or any(words.OWN_USE.within(c.header) for c in table.columns):
        return
    smaller = part < 0.98 * whole
    if not smaller.any() or (part > 1.02 * whole).sum() > (1 - AGREEING_SHARE) * len(whole):
        return
    # The sun sets, and a home's own meter does not wait for an allocation.
    shared = smaller.sum() > 0.75 * np.isfinite(part).sum() or np.isnan(part).sum() > np.isnan(whole).sum()
    if "export_kw" in choices and not shared:
        return
    options = [used.flows, drawn.flows] if shared else [drawn.flows, used.flows]
    raise Refusal(
        f"{drawn.flows[0].name!r} is a part of {used.flows[0].name!r}, so either could be the grid import. It is the "
        "larger if an energy community supplied the difference, and the smaller if the home's own PV did",
        [_remedy(job, table, choices, role, option) for option in options],
    )
