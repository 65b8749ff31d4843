"""Settings of the documents for a trader: Nord Pool's curve order and ENTSO-E's schedule document."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from hems_tasks.settings import Section

_Eic = Annotated[str, Field(pattern=r"^[0-9]{2}[A-Z0-9-]{13}[A-Z0-9]$")]


class NordPool(Section):
    """The bid as a curve order for Nord Pool's Auction API."""

    product: str = Field(min_length=1)
    """The auction product, such as CWE_QH_DA_1 or NOR_QH_DA_1."""
    portfolio: str = Field(min_length=1)
    """Your portfolio's name."""
    area_code: str = Field(min_length=1)
    """Nord Pool's code for the area, such as NL, NO1 or AMP."""
    contract_minutes: int = 15
    """The length of a contract: 15, 30 or 60."""
    contract_id: str = "{product}-{day}-{number}"
    """How contracts are named. `{day}` is the delivery day as YYYYMMDD, and `{number}` counts from 01."""

    @field_validator("contract_minutes")
    @classmethod
    def _is_traded(cls, minutes: int) -> int:
        if minutes not in (15, 30, 60):
            raise ValueError(f"must be 15, 30 or 60, not {minutes}")
        return minutes

    @field_validator("contract_id")
    @classmethod
    def _counts(cls, pattern: str) -> str:
        if "{number}" not in pattern:
            raise ValueError("needs {number}, as in {product}-{day}-{number}")
        return pattern


class ScheduleDocument(Section):
    """The position as an ENTSO-E schedule document, IEC 62325-451-2 version 5.2. Parties are 16-character EIC codes."""

    sender: _Eic
    """Your own code."""
    receiver: _Eic
    """Who gets the document."""
    receiver_role: Literal["A04", "A05", "A08"] = "A04"
    """A04 is a system operator, A05 an imbalance settler, and A08 a balance-responsible party."""
    counterparty: _Eic
    """Whom you trade with, such as the exchange's clearing house."""
    area: _Eic
    """The scheduling area, such as 10YNL----------L."""
    decimals: int = Field(default=6, ge=0, le=9)
    """Decimal places of the quantities, in MW. Many system operators take 3."""
