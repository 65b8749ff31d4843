"""What homes pay at their own meters."""

from pydantic import Field

from hems_tasks.settings import Section


class TariffSettings(Section):
    """What homes pay at their own meters."""

    import_fee_eur_kwh: float = Field(default=0.0, ge=0)
    """Charged on what each home draws."""
