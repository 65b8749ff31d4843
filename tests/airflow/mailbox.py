"""A mail server on loopback that keeps what it is sent."""

import email
import email.policy

from aiosmtpd.controller import Controller

from tests.airflow.instance import free_port


class Mailbox:
    def __init__(self):
        self.port = free_port()
        self._mails = []
        self._server = Controller(self, hostname="127.0.0.1", port=self.port, ready_timeout=60)

    def __enter__(self):
        self._server.start()
        return self

    def __exit__(self, *_):
        self._server.stop()

    async def handle_DATA(self, server, session, envelope):
        mail = email.message_from_bytes(envelope.content, policy=email.policy.default)
        self._mails.append((mail["subject"], mail.get_body().get_content()))
        return "250 OK"

    def bodies(self, subject):
        return [body for title, body in self._mails if subject in title]
