"""The one datastore that every protocol reads and edits.

A read is built on the event loop a piece at a time, and libyang prints each piece in a worker thread. The
next is built only when the client has taken the last, so an answer of any size costs one piece of memory.
Edits go one at a time: validate, save, apply, and only then answer.
"""

import asyncio
import json
import logging
from collections.abc import AsyncGenerator, Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from enum import Enum, StrEnum, auto
from functools import cache
from typing import Any, NamedTuple

from bgpsrte.dataplane.interface import Counts
from bgpsrte.engine.view import StateView
from bgpsrte.errors import Failure
from bgpsrte.model.config.load import with_defaults
from bgpsrte.model.config.nodes import ConfigError
from bgpsrte.model.config_store import ConfigStore, Revision
from bgpsrte.model.edits import Edits, key_text, within
from bgpsrte.model.rfc7951 import Json
from bgpsrte.model.schema import SchemaNode
from bgpsrte.model.state import query
from bgpsrte.model.state.nodes import Entries, LazyEntry, Scan, comparable, find, scan
from bgpsrte.model.state.printing import Piece
from bgpsrte.model.state.tree import Selection, State
from bgpsrte.model.state.values import parse_policy
from bgpsrte.northbound import limits
from bgpsrte.northbound.access import Requester
from bgpsrte.northbound.changes import EditChange, applied, invalid_data, summary
from bgpsrte.northbound.errors import RequestError, Tag
from bgpsrte.northbound.notifications import EventStream
from bgpsrte.northbound.paths import DataPath, node_at
from bgpsrte.northbound.runtime import Runtime
from bgpsrte.speaker.link import Checkpoint, Reloaded

log = logging.getLogger(__name__)

VOLATILE = "edits end with this process; start it with --state-dir to keep them"
POLICY = "/ietf-routing:routing/ietf-sr-policy:segment-routing/traffic-engineering/policies/policy"
COUNTERS = (
    f"{POLICY}/counters",
    f"{POLICY}/candidate-paths/candidate-path/bgpsrte:status/segment-list/counters",
)
_OVERRIDES_LOGGED = 20


class DatastoreName(Enum):
    RUNNING = auto()
    """What the operator configured."""
    OPERATIONAL = auto()
    """What is in use (RFC 8342 5.3): configuration with its defaults, what was learnt, and state."""
    COMBINED = auto()
    """The same without defaults, as NETCONF's get has it. Its configuration is the operator's alone."""


class Defaults(StrEnum):
    """The modes of RFC 6243."""

    EXPLICIT = "explicit"
    REPORT_ALL = "report-all"
    TRIM = "trim"


class ReadOptions(NamedTuple):
    datastore: DatastoreName
    filter: query.Filter = query.Filter()
    defaults: Defaults = Defaults.EXPLICIT
    server_state: Json = {}  # noqa: RUF012
    """The trees in which a protocol describes itself."""
    counters: bool = True
    deprecated_nodes: bool = False
    """Whether to keep the nodes that the published modules lack."""


def shows_counters(node: SchemaNode) -> bool:
    return any(within(each, node.path) or within(node.path, each) for each in COUNTERS)


def entries_with(node: SchemaNode, entries: Any, keys: Mapping[str, str]) -> Scan:
    """The entries of a list that have these keys, and None for each other one that had to be built."""
    if keys and len(keys) == len(node.keys):
        return iter([find(node, entries, [keys[key] for key in node.keys])])
    wanted = [(node.children[key], comparable(node.children[key], text)) for key, text in keys.items()]
    return (
        entry if entry and all(comparable(leaf, entry[leaf.name]) == text for leaf, text in wanted) else None
        for entry in scan(entries)
    )


def parse_defaults(text: str) -> Defaults:
    if text not in list(Defaults):
        raise RequestError(Tag.INVALID_VALUE, f"with-defaults is one of {', '.join(Defaults)}")
    return Defaults(text)


class Datastore:
    def __init__(self, runtime: Runtime, store: ConfigStore) -> None:
        self.runtime = runtime
        self.store = store
        self.events = EventStream()
        self.lock_holder: Requester | None = None
        self._editing = asyncio.Lock()
        self._reading = asyncio.Lock()
        self._large_queries = 0
        self._with_defaults: tuple[str, Json] | None = None

    def state(self, config: Json | None = None, counters: Counts | None = None) -> State:
        config = self.store.current.tree if config is None else config
        view, announced = StateView(self.runtime.headend), self.runtime.controller.policies
        return State(view, self.runtime.dataplane, config, counters, announced)

    async def select(self, path: DataPath, options: ReadOptions) -> Selection | None:
        """The data at a path, not yet built; None where there is none."""
        wanted, node, rules = options.filter, node_at(path), list[_TreeRule]()
        operational = options.datastore is DatastoreName.OPERATIONAL
        if options.datastore is DatastoreName.RUNNING:
            if wanted.content == "nonconfig":
                return None if path else self.state({}).select((), wanted._replace(content="config"))
            wanted = wanted._replace(content="config")
        elif operational and wanted.content == "config":
            if not node.config:
                return None
            wanted, rules = wanted._replace(content="all"), [_without_state]
        with_state = wanted.content != "config"
        if with_state and not options.deprecated_nodes:
            rules.append(_as_published)
        if options.defaults is Defaults.TRIM:
            rules.append(_without_defaults)
        counters = await self._counters(path) if with_state and options.counters else None
        complete = operational or options.defaults is Defaults.REPORT_ALL
        config = await self._config_with_defaults() if complete else self.store.current.tree
        steps = [
            query.QueryStep(each.module, each.name, tuple(map(key_text, keys)) or None) for each, keys in path
        ]
        state = self.state(config | options.server_state if with_state else config, counters)
        selection = state.select(steps, wanted)
        if selection is None and wanted.content != "nonconfig" and node.config and node.type:
            # RFC 8040 3.5.4: a leaf that is asked for by name answers with its default.
            state = self.state(await self._config_with_defaults())
            return state.select(steps, wanted._replace(content="config"))
        for rule in rules:
            selection = selection and selection._replace(value=_rewritten(node, selection.value, rule))
        return selection

    async def _config_with_defaults(self) -> Json:
        revision = self.store.revision
        if not self._with_defaults or self._with_defaults[0] != revision.tag:
            self._with_defaults = revision.tag, await asyncio.to_thread(with_defaults, revision.configuration)
        return self._with_defaults[1]

    async def _counters(self, path: DataPath) -> Counts:
        """Only those that the answer may show, since each costs a question to the kernel."""
        if not shows_counters(node_at(path)):
            return {}
        keys = next((keys for node, keys in path if node.path == POLICY), ())
        try:
            policy = parse_policy(*map(key_text, keys)) if keys else None
        except ValueError:
            return {}
        return await self.runtime.dataplane.counters(policy)

    async def pause(self) -> None:
        """Lets UPDATEs in. Readers resume one at a time, so many of them delay UPDATEs no more than one."""
        async with self._reading:
            await asyncio.sleep(0)

    async def printed(
        self, pieces: Iterable[Piece], opening: str, closing: str
    ) -> AsyncGenerator[bytes, None]:
        """A small answer is one text. A large one is refused, before its first text, if too many run."""
        text, large = bytearray(opening.encode()), False
        with ExitStack() as held:
            for count, piece in enumerate(pieces, 1):
                printing = (
                    asyncio.to_thread(piece.text) if piece.document else asyncio.sleep(0, piece.printed)
                )
                text += (await printing).encode()
                if not large and (
                    len(text) > limits.LARGE_ANSWER_BYTES or count > limits.LARGE_ANSWER_PIECES
                ):
                    large = True
                    held.enter_context(self.large_query())
                if large:
                    yield bytes(text)
                    text.clear()
        yield bytes(text) + closing.encode()

    @contextmanager
    def large_query(self) -> Iterator[None]:
        if self._large_queries >= limits.LARGE_QUERIES:
            message = (
                f"{limits.LARGE_QUERIES} large queries are running, the limit; try again, or ask for less"
            )
            raise RequestError(Tag.RESOURCE_DENIED, message)
        self._large_queries += 1
        try:
            yield
        finally:
            self._large_queries -= 1

    async def apply(self, requester: Requester, changes: Sequence[EditChange]) -> None:
        """All of the changes, or none."""
        await self.edit(requester, summary(changes), lambda revision: _edits_after(changes, revision))

    async def validate(self, changes: Sequence[EditChange]) -> None:
        """Refuses what `apply` would, and changes nothing."""
        async with self._editing:
            await self._prepare_edit(lambda revision: _edits_after(changes, revision))

    async def edit(
        self, requester: Requester, what: str, change: Callable[[Revision], Edits]
    ) -> tuple[Revision, Revision]:
        """The revisions before and after. `change` runs in a worker thread, and may raise to refuse."""

        async def commit() -> tuple[Revision, Revision]:
            async with self._editing:
                self._require_unlocked(requester)
                revisions = await self._commit(await self._prepare_edit(change))
            if self.store.persistent:
                log.info("configuration edited by %s: %s", requester, what)
            else:
                log.warning("configuration edited by %s: %s; %s", requester, what, VOLATILE)
            return revisions

        requester.require_write_access()
        # A client that hangs up must not leave an edit saved but not applied.
        return await asyncio.shield(commit())

    async def lock(self, requester: Requester) -> None:
        """Nobody else edits or reloads until `lock_holder` is cleared."""
        async with self._editing:
            self._require_unlocked(None)
            self.lock_holder = requester

    async def reload(self, requester: Requester | None = None) -> Reloaded | None:
        """None where there is no file. The outcome is also logged."""
        if not (file := self.store.config_file):
            log.info("nothing to reload: there is no --config")
            return None
        try:
            async with self._editing:
                self._require_unlocked(requester)
                before, after = await self._commit(await self._prepare(self.store.prepare_reload))
        except Failure as failure:
            log.error("not reloaded, the running configuration stands: %s", failure)
            return Reloaded(str(file), str(failure), refused=True)
        self.checkpoint()
        overridden = await asyncio.to_thread(after.edits.overridden, before.file, after.file)
        warnings = tuple(
            f"the file's change to {path} has no effect: an edit overrides it"
            for path in overridden[:_OVERRIDES_LOGGED]
        )
        for warning in warnings:
            log.warning("%s", warning)
        outcome = "nothing changed" if before.tag == after.tag else "applied"
        if after.edits:
            outcome += f"; edits of {len(after.edits)} nodes are kept, "
            outcome += f"and override {len(overridden)} of its changes"
        log.info("reloaded %s: %s", file, outcome)
        return Reloaded(str(file), outcome, warnings=warnings)

    def checkpoint(self) -> None:
        """Leaves the file's content for the next plugin process, in case the file is bad by then."""
        with self.runtime.link.checkpoint(Checkpoint.CONFIG, json.dumps(self.store.revision.file).encode()):
            pass

    async def finish(self) -> None:
        """Waits for the edits under way."""
        async with self._editing:
            return

    def _require_unlocked(self, requester: Requester | None) -> None:
        if self.lock_holder not in (None, requester):
            raise RequestError(Tag.IN_USE, f"the configuration is locked by {self.lock_holder}")

    async def _prepare_edit(self, change: Callable[[Revision], Edits]) -> Revision:
        try:
            return await self._prepare(lambda: self.store.prepare(change(self.store.revision)))
        except ConfigError as error:
            raise invalid_data(error) from error

    async def _prepare(self, prepare: Callable[[], Revision]) -> Revision:
        revision = await asyncio.to_thread(prepare)
        if revision.configuration.local_as != self.store.current.local_as:
            revision.configuration.require_local_as(self.runtime.headend.local_as_numbers)
        revision.configuration.require_sending(self.runtime.controller.can_send)
        return revision

    async def _commit(self, after: Revision) -> tuple[Revision, Revision]:
        before = self.store.revision
        try:
            await asyncio.to_thread(self.store.save, after)
        except Failure as failure:
            raise RequestError(Tag.OPERATION_FAILED, f"nothing changed: {failure}") from failure
        self.store.adopt(after)
        if after.tag != before.tag:
            self.runtime.configure(after.configuration.values)
        return before, self.store.revision


def _edits_after(changes: Sequence[EditChange], revision: Revision) -> Edits:
    edits = revision.edits
    for change in changes:
        edits = applied(change, edits, revision.file)
    return edits


class _TreeRule(NamedTuple):
    """A change to the members of every container and list entry."""

    concerns: Callable[[SchemaNode], bool]
    rewrite: Callable[[SchemaNode, Json], Json]


def _has_twin(node: SchemaNode) -> bool:
    return node.path.endswith(("/Type-B/sid-behavior", "/Type-B/sid-structure"))


_without_state = _TreeRule(
    lambda node: not node.config,
    lambda node, members: {name: value for name, value in members.items() if node.children[name].config},
)
_without_defaults = _TreeRule(
    lambda node: node.default is not None,
    lambda node, members: {name: v for name, v in members.items() if not node.children[name].is_default(v)},
)
_as_published = _TreeRule(
    _has_twin,
    lambda node, members: {
        "bgpsrte:" * _has_twin(node.children[name]) + name: v for name, v in members.items()
    },
)


@cache
def _applies_below(node: SchemaNode, rule: _TreeRule) -> bool:
    return any(map(rule.concerns, node.descendants()))


def _rewritten(node: SchemaNode, value: Any, rule: _TreeRule, *, lazy: bool = True) -> Any:
    """A tree that is not built yet stays so. Inside a plain entry, which is not `lazy`, all is JSON."""
    if value is None or not _applies_below(node, rule):
        return value
    if callable(value):
        return lambda: _rewritten(node, value(), rule)

    def members(given: Json, lazy: bool) -> Json:
        kept = rule.rewrite(node, given).items()
        return type(given)({name: _rewritten(node.children[name], v, rule, lazy=lazy) for name, v in kept})

    def entry(given: Json | None) -> Json | None:
        return given and members(given, isinstance(given, LazyEntry))

    if node.kind != "list":
        return members(value, lazy)
    if not lazy or (isinstance(value, list) and len(value) == 1):
        return list(map(entry, value))
    return Entries(lambda: map(entry, scan(value)), lambda *keys: entry(find(node, value, keys)))
