"""A channel's values on the table's intervals, where they can be held against the other channels'."""

from dataclasses import dataclass, replace

from hems_tasks.ingest.files.channels import Channel
from hems_tasks.layout import Array

_SIDES = {"consumption": "import_kw", "energy": "import_kw", "production": "export_kw"}


@dataclass(frozen=True, eq=False)
class Flow:
    channel: Channel
    values: Array
    """NaN where none is given."""
    step: Array | float
    """How much the file's last decimal place is of each value."""
    per_interval: bool
    """Whether the file gives an amount, which has to become a rate."""
    readings_kwh: Array | None = None
    """If it is a counter."""

    @property
    def name(self) -> str:
        return self.channel.name

    @property
    def role(self) -> str:
        return self.channel.role

    @property
    def side(self) -> str:
        """The role, with the vaguer words for a direction taken as that direction."""
        return _SIDES.get(self.role, self.role)

    def in_role(self, role: str) -> "Flow":
        return replace(self, channel=replace(self.channel, role=role))

    def __str__(self) -> str:
        unit = self.channel.unit.name if self.channel.unit else ""
        if self.readings_kwh is not None:
            return f"{self.name!r} (a counter in {unit})"
        return f"{self.name!r} ({unit} per interval)" if self.per_interval else f"{self.name!r} ({unit})"
