"""Where the services are. Tokens are no settings, because every run keeps a copy of its config."""

from urllib.parse import urlsplit

from pydantic import Field, field_validator

from hems_tasks.settings import Section, _is_loopback

TOKEN_VARIABLES = {
    "entsoe": "ENTSOE_API_KEY",
    "open_meteo": "OPEN_METEO_API_KEY",
    "tennet": "TENNET_API_KEY",
    "openadr": "OPENADR_CLIENT_SECRET",
}
"""The environment variable for each service's token, by the name of its setting and of its Airflow connection."""


class _Service(Section):
    timeout_s: float = Field(default=30, gt=0)
    """How long one request may take."""

    @field_validator("endpoint", "token_endpoint", check_fields=False)
    @classmethod
    def _is_a_bare_address(cls, endpoint: str | None) -> str | None:
        if endpoint is not None:
            parts = urlsplit(endpoint)
            if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
                raise ValueError("give an address that starts with https:// or http://")
            if parts.query or parts.username or parts.fragment:
                raise ValueError("give the address without a query or login; the token comes from the environment")
        return endpoint


class Entsoe(_Service):
    """The ENTSO-E Transparency Platform. The token is in ENTSOE_API_KEY or the Airflow connection `entsoe`."""

    endpoint: str | None = None
    """The API's address. By default ENTSOE_ENDPOINT_URL, or else the platform's own."""
    area: str | None = None
    """The area to ask for, if it is not `market.zone`: a name such as IT_NORD, or an EIC code. The imbalance prices of
    DE_LU are asked for under DE."""


class OpenMeteo(_Service):
    """Open-Meteo's forecasts for `location`. A paid key is in OPEN_METEO_API_KEY or the connection `open_meteo`."""

    endpoint: str = "https://single-runs-api.open-meteo.com/v1/forecast"
    """The address of the Single Runs API. The default is for non-commercial use."""
    model: str = "ecmwf_ifs"
    """The weather model. It must have a run at 00 UTC."""


class Elia(_Service):
    """Elia's open data, for Belgium. It needs no key."""

    endpoint: str = "https://opendata.elia.be/api/explore/v2.1/catalog/datasets"
    """The address that the datasets are under."""


class Tennet(_Service):
    """TenneT's balance delta, for the Netherlands. The key is in TENNET_API_KEY or the Airflow connection `tennet`."""

    endpoint: str = "https://api.tennet.eu/publications/v1/balance-delta-high-res/latest"
    """The address of the latest 30 minutes."""


class _OpenAdr(_Service):
    """An OpenADR 3.0 or 3.1 server. The secret is in OPENADR_CLIENT_SECRET or the Airflow connection `openadr`."""

    endpoint: str
    """The address that `/events` is under."""
    client_id: str | None = None
    """For OAuth2 client credentials. Unset, there is no login."""
    token_endpoint: str | None = None
    """Where to log in, if not at `/auth/token` under the endpoint."""
    scope: str | None = None
    """The scope to ask for, if the server wants one."""
    program_id: str | None = None
    """Only this program's events count. Unset, all do."""
    targets: tuple[str, ...] = ()
    """The names of the community's connection, such as its EAN. An event with targets counts only if it has one of
    these."""

    @field_validator("endpoint", "token_endpoint")
    @classmethod
    def _is_encrypted(cls, endpoint: str | None) -> str | None:
        if endpoint and urlsplit(endpoint).scheme == "http" and not _is_loopback(urlsplit(endpoint).hostname or ""):
            raise ValueError("off loopback, the address must start with https://")
        return endpoint
