"""Servers on the loopback for notifications to reach: a webhook, which also stands for ntfy, and a mail server."""

import base64
import email
import email.policy
import json
import socketserver
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support.processes import HOST

SECRET = "s3cretOfTheAddress"


class _Receiver:
    def _serve(self, server):
        server.daemon_threads, self._server, self.port = True, server, server.server_address[1]
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()

    def stop(self):
        self._server.shutdown()
        self._server.server_close()


class Webhook(_Receiver):
    """`heard` has the bodies that it took. It refuses while `status` is not 200, and stalls while `open` is clear."""

    def __init__(self):
        self.heard, self.tries, self.status, self.open, own = [], [], 200, threading.Event(), self
        self.open.set()

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body, status = json.loads(self.rfile.read(int(self.headers["Content-Length"]))), own.status
                own.tries.append((self.path, dict(self.headers)))
                if not own.open.is_set():
                    own.open.wait()
                    return
                own.heard += [body] * (status == 200)
                reply = json.dumps({"error": f"as a server may, this repeats {SECRET}"}).encode()
                self.send_response(status)
                self.send_header("Content-Length", str(len(reply)))
                self.end_headers()
                self.wfile.write(reply)

            def log_message(self, *_):
                pass

        self._serve(ThreadingHTTPServer((HOST, 0), Handler))
        self.url = f"json://owner:{SECRET}@{HOST}:{self.port}/hook/{SECRET}?-key={SECRET}"
        self.ntfy_url = f"ntfy://{HOST}:{self.port}/{SECRET}?mode=private&token=tk_{SECRET}"

    @property
    def titles(self):
        return [body["title"] for body in self.heard]

    def stop(self):
        self.open.set()
        super().stop()


class MailServer(_Receiver):
    """It takes mail only after a login with `SECRET`. `heard` has each mail's recipients and the parsed message."""

    def __init__(self):
        self.heard, own = [], self

        class Handler(socketserver.StreamRequestHandler):
            def handle(self):
                known, recipients = False, []
                self.wfile.write(b"220 ready\r\n")
                for line in self.rfile:
                    verb, reply = line[:4].upper(), b"250 ok"
                    if verb == b"EHLO":
                        reply = b"250-hello\r\n250 AUTH PLAIN"
                    elif verb == b"AUTH":
                        known = base64.b64decode(line.split()[2]).endswith(b"\0" + SECRET.encode())
                        reply = b"235 welcome" if known else b"535 wrong password"
                    elif verb == b"QUIT":
                        reply = b"221 bye"
                    elif not known:
                        reply = b"530 log in first"
                    elif verb == b"RCPT":
                        recipients.append(line.decode().partition("<")[2].partition(">")[0])
                    elif verb == b"DATA":
                        self.wfile.write(b"354 go on\r\n")
                        content = b"".join(iter(self.rfile.readline, b".\r\n"))
                        own.heard.append((recipients, email.message_from_bytes(content, policy=email.policy.default)))
                    self.wfile.write(reply + b"\r\n")

        self._serve(socketserver.ThreadingTCPServer((HOST, 0), Handler))

    def url(self, password=SECRET):
        options = f"smtp={HOST}&mode=insecure&from=cloud@example.org&to=owner@example.org"
        return f"mailto://cloud:{password}@{HOST}:{self.port}?{options}"
