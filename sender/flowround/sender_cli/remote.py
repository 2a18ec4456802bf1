"""How commands call the API of one running controller, or of several at once."""

import json
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection, HTTPException, HTTPSConnection, InvalidURL
from pathlib import Path
from ssl import SSLCertVerificationError, SSLError
from typing import Any

from flowround import trust
from flowround.addresses import Address, cause_of
from flowround.errors import FlowroundError, InputError
from flowround.printable import printable
from flowround.sender_cli.options import read_controllers
from flowround.stream import stream_uri
from flowround.wire import STREAM_PATH, find_token

TIMEOUT_S = 15.0

Answer = dict[str, Any]


def ask_each(
    controllers: str | None,
    token_file: Path | None,
    method: str,
    path: str,
    *,
    expecting: str,
    body: bytes | None = None,
    patience_s: float = TIMEOUT_S,
) -> tuple[dict[str, Answer], dict[str, FlowroundError]]:
    """Makes one request of every controller, and returns the answers and errors by address.

    `controllers` are URLs, separated by commas. Each of several has `patience_s` to answer. It
    raises if none of them does.
    """
    urls = read_controllers(controllers)
    timeout_s = TIMEOUT_S if len(urls) == 1 else patience_s
    token = find_token(token_file)
    remotes = {r.address: r for r in (Remote(url, token, timeout_s) for url in urls)}
    answers, errors = {}, {}
    with ThreadPoolExecutor(len(remotes)) as threads:
        asked = {
            address: threads.submit(remote.ask, method, path, expecting=expecting, body=body)
            for address, remote in remotes.items()
        }
    for address, outcome in asked.items():
        try:
            answers[address] = outcome.result()
        except FlowroundError as error:
            errors[address] = error
    if not answers:
        raise failure_of(errors)
    return answers, errors


def failure_of(errors: dict[str, FlowroundError]) -> FlowroundError:
    """Joins the errors into one, which is an `InputError` if any of them is."""
    is_bad_input = any(isinstance(error, InputError) for error in errors.values())
    sentences = dict.fromkeys(map(str, errors.values()))
    return (InputError if is_bad_input else FlowroundError)("; ".join(sentences))


class Remote:
    """Asks one controller's API, and turns each failure into an error that says what to do.

    `http.client` knows no proxies and follows no redirects, so the token goes nowhere else.
    """

    def __init__(self, url: str, token: str | None, timeout_s: float) -> None:
        uri = stream_uri(url)
        self._host, self._secure, self._timeout_s = uri.host, uri.secure, timeout_s
        self._place = str(Address(uri.host, uri.port))
        self._prefix = uri.path.removesuffix(STREAM_PATH)
        self._token = token
        self.address = f"{'https' if self._secure else 'http'}://{self._place}{self._prefix}"

    def ask(self, method: str, path: str, *, expecting: str, body: bytes | None = None) -> Answer:
        """The controller's answer: a JSON object that has the key `expecting`."""
        status, text = self._exchange(method, path, body)
        try:
            answer = json.loads(text)
        except ValueError:
            answer = None
        if isinstance(answer, dict) and status in (200, 201) and expecting in answer:
            return answer
        reason = printable(answer.get("detail", "")) if isinstance(answer, dict) else ""
        # The framework's own 404 says no more than this, and comes from any server built on it.
        if body and status in (404, 422) and reason not in ("", "Not Found"):
            raise InputError(reason)
        if status == 422 and reason:
            raise InputError(f"the controller at {self.address} kept its old settings: {reason}")
        if status == 400 and reason:
            raise InputError(reason)
        if status == 401:
            fault = "refused this token" if self._token else "needs a token"
            raise FlowroundError(
                f"{self.address} {fault}: give its own in FLOWROUND_TOKEN or with --token-file"
            )
        if reason and status != 404:
            raise FlowroundError(f"{self.address} refused: {reason}")
        raise FlowroundError(
            f"{self.address} answered {status}, and not as a flowround controller does: "
            "give the address of the controller's API with --controller"
        )

    def _exchange(self, method: str, path: str, body: bytes | None) -> tuple[int, bytes]:
        try:
            with closing(self._connection()) as connection:
                connection.connect()
                headers, proof = trust.authorize(connection.sock, self._token)
                connection.request(method, self._prefix + path, body, headers)
                answer = connection.getresponse()
                is_proven = not proof or answer.getheader(trust.PROOF_HEADER) == proof
                if not is_proven and answer.status != 401:
                    raise FlowroundError(trust.wrong_peer(self.address))
                return answer.status, answer.read() if is_proven else b""
        except (InvalidURL, UnicodeError):
            raise InputError(
                f"{self.address!r} is no controller address: write http://HOST:PORT"
            ) from None
        except SSLCertVerificationError as error:
            raise FlowroundError(
                f"the certificate of {self.address} is not trusted ({error.verify_message}): give "
                "the controller's token and no FLOWROUND_CA_FILE, or use a name that the "
                "certificate holds and put its authority's file there"
            ) from None
        except SSLError as error:
            raise FlowroundError(f"{self.address}: {trust.tls_failure(error)}") from None
        except (OSError, HTTPException) as error:
            cause = "no HTTP answer" if isinstance(error, HTTPException) else cause_of(error)
            raise FlowroundError(
                f"no controller answers at {self.address} ({cause}): start `flowround run`, or "
                "give its API's address with --controller (https:// if it has TLS)"
            ) from None

    def _connection(self) -> HTTPConnection:
        try:
            tls = trust.controller_tls(self._host, self._token, https=self._secure)
        except OSError as error:
            raise InputError(
                f"FLOWROUND_CA_FILE names {os.environ.get('FLOWROUND_CA_FILE')}, which cannot be "
                f"used ({error.strerror}): give a certificate in PEM form"
            ) from None
        if tls is None:
            return HTTPConnection(self._place, timeout=self._timeout_s)
        return HTTPSConnection(self._place, timeout=self._timeout_s, context=tls)
