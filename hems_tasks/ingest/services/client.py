"""HTTP with timeouts and back-off. Some services want their token in the URL, so this is the only code that sees it.

- No connection, a timeout, HTTP 429 or 5xx: four tries, with waits of 1, 2 and 4 s or as `Retry-After` says. If told to
  wait over 60 s, the client gives up.
- HTTP 401 or 403, or a lasting 429: the ingest stops asking that service.
- HTTP 404 or a redirect: the request fails, and the ingest goes on with older days until three fail in a row.
"""

import logging
import math
import os
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from email.utils import mktime_tz, parsedate_tz
from http import HTTPStatus
from urllib.parse import quote, quote_plus

import requests
import tenacity
import urllib3

from hems_tasks.errors import HemsError

_ATTEMPTS = 4
_FIRST_WAIT_S = 1.0
_LONGEST_WAIT_S = 60.0
_LARGEST_REPLY_BYTES = 64 * 2**20
_LOGGERS_OF_URLS = ("urllib3.connectionpool", "urllib3.connection")


@dataclass(frozen=True)
class Reply:
    status: int
    body: bytes


class _Passing(Exception):
    """A failure that may be over soon."""

    def __init__(self, cause: str, wait_s: float = 0, is_limit: bool = False) -> None:
        super().__init__(cause)
        self.wait_s, self.is_limit = wait_s, is_limit


class _Refused(HemsError):
    """No other request would fare better, so none is worth making now."""


class _Throttled(_Refused):
    """The service failed, and asked for a pause."""

    def __init__(self, cause: str, wait_s: float) -> None:
        super().__init__(cause)
        self.wait_s = wait_s


@dataclass(frozen=True)
class Client:
    endpoint: str
    timeout_s: float
    token_variable: str
    token_parameter: str
    patience_s: float = math.inf
    """A failed request is not repeated later than this after its first try."""
    token_in_header: bool = False
    posts: bool = False
    """Whether the parameters and the token go as a form in a POST."""
    bearer: str = field(default="", repr=False)
    """An OAuth2 access token, which is sent in place of the token."""

    @property
    def has_token(self) -> bool:
        return bool(self._token())

    def _token(self) -> str:
        return os.environ.get(self.token_variable, "").strip()

    def redact(self, text: str) -> str:
        """For anything that quotes a URL or a reply, which may echo the request."""
        token = self._token()
        spellings = map(re.escape, (quote_plus(token), quote(token), token))
        return re.sub("|".join(spellings), "***", text) if token else text

    def get(self, parameters: Mapping[str, object]) -> Reply:
        """A reply of status 200, or of 400, which services use to explain that they have no such data."""
        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception(lambda e: isinstance(e, _Passing) and e.wait_s <= _LONGEST_WAIT_S),
            stop=tenacity.stop_after_attempt(_ATTEMPTS) | tenacity.stop_before_delay(self.patience_s),
            wait=_wait_s,
            reraise=True,
        )
        try:
            with self._redacted_logs():
                return retrying(self._attempt, parameters)
        except _Passing as error:
            tries = retrying.statistics["attempt_number"]
            cause = f"{error}; tried {tries} times" if tries > 1 else str(error)
            raise (_Throttled(cause, error.wait_s) if error.wait_s or error.is_limit else HemsError(cause)) from None

    def _attempt(self, parameters: Mapping[str, object]) -> Reply:
        query = {name: str(value) for name, value in parameters.items()}
        headers: dict[str, str] = {}
        if self.bearer:
            headers["Authorization"] = f"Bearer {self.bearer}"
        elif self.has_token:
            (headers if self.token_in_header else query)[self.token_parameter] = self._token()
        deadline = time.monotonic() + self.timeout_s
        try:
            send = requests.post if self.posts else requests.get
            with send(
                self.endpoint, query, headers=headers, timeout=self.timeout_s, stream=True, allow_redirects=False
            ) as reply:
                self._check_status(reply)
                return Reply(reply.status_code, _body(reply, deadline))
        except (requests.Timeout, urllib3.exceptions.ReadTimeoutError, TimeoutError):
            cause = f"no full answer within {self.timeout_s:g} s"
        except requests.exceptions.SSLError:
            cause = "no secure connection; check the certificate"
        except (requests.RequestException, urllib3.exceptions.HTTPError) as error:
            cause = f"the connection failed ({type(error).__name__})"
        raise _Passing(cause)  # outside the handlers, so that their errors, which quote the URL, are not chained to it

    def _check_status(self, reply: requests.Response) -> None:
        status = reply.status_code
        if status == HTTPStatus.TOO_MANY_REQUESTS:
            wait_s = _retry_after_s(reply)
            raise _Passing(
                "too many requests (HTTP 429)" + (f", for {wait_s:.0f} s more" if wait_s else ""), wait_s, True
            )
        if status >= HTTPStatus.INTERNAL_SERVER_ERROR:
            raise _Passing(f"the service is down (HTTP {status})", _retry_after_s(reply))
        if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            advice = f"; check the token in {self.token_variable}" if self.token_variable else ""
            raise _Refused(f"access was refused (HTTP {status}){advice}")
        if status == HTTPStatus.NOT_FOUND:
            raise HemsError("the answer was HTTP 404, as in an outage; if it has never worked, check the `endpoint`")
        if status not in (HTTPStatus.OK, HTTPStatus.BAD_REQUEST):
            raise HemsError(f"the answer was HTTP {status}; check the `endpoint` setting")

    @contextmanager
    def _redacted_logs(self) -> Iterator[None]:
        def redact(record: logging.LogRecord) -> bool:
            record.msg, record.args, record.exc_info = self.redact(record.getMessage()), None, None
            return True

        for name in _LOGGERS_OF_URLS:
            logging.getLogger(name).addFilter(redact)
        try:
            yield
        finally:
            for name in _LOGGERS_OF_URLS:
                logging.getLogger(name).removeFilter(redact)


def _body(reply: requests.Response, deadline: float) -> bytes:
    """A socket's timeout starts anew with every byte, so a trickling reply needs a deadline of its own."""
    body = bytearray()
    while part := reply.raw.read1(2**16, decode_content=True):
        body += part
        if len(body) > _LARGEST_REPLY_BYTES:
            raise HemsError(f"the reply is larger than {_LARGEST_REPLY_BYTES // 2**20} MB")
        if time.monotonic() > deadline:
            raise TimeoutError
    return bytes(body)


def _retry_after_s(reply: requests.Response) -> float:
    text = reply.headers.get("Retry-After", "").strip()
    if text.isdecimal():
        return float(text)
    date = parsedate_tz(text)
    return max(mktime_tz(date) - time.time(), 0) if date else 0


def _wait_s(state: tenacity.RetryCallState) -> float:
    error = state.outcome.exception() if state.outcome else None
    return max(_FIRST_WAIT_S * 2 ** (state.attempt_number - 1), error.wait_s if isinstance(error, _Passing) else 0)
