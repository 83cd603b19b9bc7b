"""The real HTTP server over a real runtime and a dry run. A queue stands where ExaBGP would."""

import asyncio
import json
import shutil
import tempfile
from contextlib import asynccontextmanager, nullcontext
from ipaddress import ip_network
from pathlib import Path
from typing import NamedTuple

import aiohttp
from yarl import URL

from bgpsrte.daemon.runtime import EngineRuntime
from bgpsrte.dataplane.dry_run import DryRun
from bgpsrte.model.config_store import ConfigStore
from bgpsrte.northbound.access import Listeners
from bgpsrte.northbound.server import Api
from tests.support.daemon import bgpsrte
from tests.support.engine import Lab, route

JSON, XML = "application/yang-data+json", "application/yang-data+xml"
TOKEN = "a-token-for-these-tests"
TOKENS = {"grafana": "a-token-that-may-only-read", "ansible": "a-token-that-may-also-write"}
DATA = "/restconf/data"
RUNNING, OPERATIONAL = (f"/restconf/ds/ietf-datastores:{name}" for name in ("running", "operational"))
HEADEND = f"{DATA}/bgpsrte:headend"
SR_MPLS = (
    f"{DATA}/ietf-routing:routing/ietf-segment-routing:segment-routing/ietf-segment-routing-mpls:sr-mpls"
)
POLICIES = f"{DATA}/ietf-routing:routing/ietf-sr-policy:segment-routing/traffic-engineering/policies"
ROUTES = (
    f"{DATA}/ietf-routing:routing/control-plane-protocols/control-plane-protocol=ietf-bgp%3Abgp,default"
    "/ietf-bgp:bgp/global/afi-safis/afi-safi=ietf-bgp-types%3Aipv4-unicast/ipv4-unicast/ietf-bgp-srte:routes"
)


class QueueLink:
    can_send = True

    def __init__(self):
        self.queue, self.outbound = asyncio.Queue(), {}
        self.checkpoints = {}

    def checkpoint(self, name, content):
        return nullcontext()

    async def batches(self):
        while True:
            yield [await self.queue.get()]
            self.queue.task_done()

    def rest_of_batch(self):
        return []


class Answer(NamedTuple):
    status: int
    headers: dict
    text: str

    @property
    def json(self):
        return json.loads(self.text)

    @property
    def error(self):
        (error,) = self.json["ietf-restconf:errors"]["error"]
        return error

    @property
    def refusal(self):
        return self.status, self.error["error-tag"]


class Site(Lab):
    """`Lab`'s announcements reach the runtime. Every request first waits until it has taken them."""

    def __init__(self, config=None, *, persistent=True, **listeners):
        # Not pytest's tmp_path, which can be too long for a socket's name.
        self.directory = Path(tempfile.mkdtemp(prefix="bgpsrte-"))
        self.socket, self.config = self.directory / "api.sock", self.directory / "config.yaml"
        self.config.write_text(config or "")
        self.state_dir = self.directory if persistent else None
        self.listeners = Listeners(self.socket, **listeners)

    async def start(self):
        self.store = ConfigStore(self.config, self.state_dir)
        self.link, self.dataplane, self.sessions = QueueLink(), DryRun(), {}
        self.runtime = EngineRuntime(self.link, self.dataplane, self.state_dir)
        self.headend = self.runtime.headend
        self.api = Api(self.runtime, self.store, self.listeners)
        await self.runtime.start(self.store.current.values)
        await self.api.start()
        self.running = asyncio.create_task(self.runtime.run())
        self.http = aiohttp.ClientSession(
            "http://localhost", connector=aiohttp.UnixConnector(str(self.socket))
        )

    async def stop(self):
        await self.http.close()
        self.running.cancel()
        await self.api.stop()
        await self.runtime.stop(keep=False)

    async def restart(self):
        await self.stop()
        await self.start()

    async def reload(self, config):
        self.config.write_text(config)
        await self.api.datastore.reload()

    def handle(self, event):
        self.link.queue.put_nowait(event)

    async def settled(self):
        await self.link.queue.join()

    def announce_routes(self, count):
        prefixes = [str(ip_network((0x0A000000 + number, 32))) for number in range(count)]
        self.announce(*(route(*prefixes[start : start + 500]) for start in range(0, count, 500)))

    async def request(self, method, path, body=None, **headers):
        """A dict goes as JSON. Text goes as XML if it looks like it."""
        await self.settled()
        text = json.dumps(body) if isinstance(body, dict) else body
        given = {"Content-Type": XML if text.startswith("<") else JSON} if text else {}
        given |= {name.replace("_", "-"): value for name, value in headers.items()}
        async with self.http.request(method, URL(path, encoded=True), data=text, headers=given) as response:
            return Answer(response.status, response.headers, await response.text())

    async def get(self, path, **headers):
        return await self.request("GET", path, **headers)

    async def call(self, operation, **leaves):
        return await self.request(
            "POST", f"/restconf/operations/bgpsrte:{operation}", {"bgpsrte:input": leaves}
        )

    async def open(self, path):
        """A connection that has sent a GET, and reads nothing unless the test does."""
        await self.settled()
        reader, writer = await asyncio.open_unix_connection(self.socket, limit=1024)
        writer.write(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        return reader, writer

    async def cli(self, *arguments, **options):
        await self.settled()
        return await asyncio.to_thread(bgpsrte, *arguments, "--socket", self.socket, **options)


@asynccontextmanager
async def serving(config=None, **options):
    site = Site(config, **options)
    try:
        await site.start()
        try:
            yield site
        finally:
            await site.stop()
    finally:
        shutil.rmtree(site.directory)


def tls(pki, **options):
    return {"tcp": "127.0.0.1:0", "certificate": pki / "server.pem", "key": pki / "server.key"} | options


async def curl(*arguments, **options):
    """The status, 0 where there was no answer, and the body."""
    command = ["curl", "-s", "--noproxy", "*", "-w", "%{http_code}", *map(str, arguments)]
    process = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE, **options)
    output = (await process.communicate())[0].decode()
    return int(output[-3:]), output[:-3]
