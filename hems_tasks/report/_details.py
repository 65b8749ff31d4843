"""The part of a page that most readers can skip."""

from hems_tasks.report.blocks import Section


class Details(Section):
    """A section that is folded away until its title is clicked. Hashes and the solver's terms belong here."""
