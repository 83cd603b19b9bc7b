"""`run` starts ExaBGP with the plugin, `plugin` is that API process, and `clean` removes what it left."""

import logging
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from bgpsrte.cli.client import SYSTEM_SOCKET, own_socket
from bgpsrte.dataplane.interface import Options
from bgpsrte.errors import Failure
from bgpsrte.model.rfc7951 import LOG_LEVELS

_PATH = click.Path(path_type=Path)

protocol_option = click.option(
    "--route-protocol",
    type=click.IntRange(5, 255),
    default=Options().protocol,
    show_default=True,
    help="The protocol number that marks our kernel entries.",
)

_OPTIONS = (
    click.option("--config", type=_PATH, help="YANG configuration: JSON, YAML or XML. SIGHUP reloads it."),
    click.option(
        "--socket",
        type=_PATH,
        envvar="BGPSRTE_SOCKET",
        default=own_socket,
        help=f"Where RESTCONF listens.  [default: $BGPSRTE_SOCKET, or for root {SYSTEM_SOCKET}]",
    ),
    click.option("--socket-group", metavar="GROUP", help="Let this Unix group read through the socket."),
    click.option("--state-dir", type=_PATH, help="Keeps edits, announcements and dynamic binding SIDs."),
    click.option(
        "--dataplane",
        type=click.Choice(["linux", "none"]),
        default="linux",
        show_default=True,
        help="`none` is a dry run.",
    ),
    click.option("--keep-forwarding", is_flag=True, help="Leave our kernel entries in place on SIGTERM."),
    protocol_option,
    click.option(
        "--route-metric",
        type=click.IntRange(1, 2**32 - 1),
        default=Options().metric,
        show_default=True,
        help="The metric of our routes.",
    ),
    click.option("--listen", metavar="HOST:PORT", help="Serve RESTCONF over TLS as well, read-only."),
    click.option("--gnmi", metavar="ADDRESS:PORT", help="Serve gNMI over TLS, read-only."),
    click.option("--tls-cert", type=_PATH, help="The server's certificate chain, for TLS."),
    click.option("--tls-key", type=_PATH, help="The server's private key, for TLS."),
    click.option("--tls-client-ca", type=_PATH, help="Admit clients whose certificate this CA signed."),
    click.option("--token-file", type=_PATH, help="The clients' names, roles and bearer tokens."),
    click.option("--netconf", metavar="ADDRESS:PORT", help="Serve NETCONF over SSH, read-only."),
    click.option("--ssh-host-key", type=_PATH, help="The server's private key, for --netconf."),
    click.option("--ssh-authorized-keys", type=_PATH, help="The clients' public keys, for --netconf."),
    click.option("--allow-remote-writes", is_flag=True, help="Let remote clients edit and announce."),
    click.option(
        "--log-level",
        type=click.Choice(LOG_LEVELS),
        default="info",
        show_default=True,
    ),
    click.option("--log-format", type=click.Choice(["text", "json"]), default="text", show_default=True),
)


def _daemon_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


@contextmanager
def _logging(level: str, form: str) -> Iterator[None]:
    """In a JSON log and in the journal, a failure is a record like the rest."""
    from bgpsrte.daemon.logs import logs_to_journal, set_up_logging

    as_json = form == "json"
    set_up_logging(level, as_json=as_json)
    try:
        yield
    except Failure as failure:
        if not (as_json or logs_to_journal()):
            raise
        logging.getLogger(__name__).error("%s", failure)
        raise click.exceptions.Exit(1) from failure


@click.command(short_help="Start ExaBGP and the headend, in the foreground.")
@click.argument("exabgp_conf", type=_PATH)
@_daemon_options
@click.pass_context
def run(context: click.Context, /, exabgp_conf: Path, **options: Any) -> None:
    """Start ExaBGP with the headend attached. EXABGP_CONF needs to hold only neighbours.

    \b
    Examples:
      bgpsrte run exabgp.conf
      bgpsrte run exabgp.conf --config headend.yaml --state-dir /var/lib/bgpsrte
      bgpsrte run controller.conf --dataplane none --socket /tmp/controller.sock
    """
    from bgpsrte.speaker.launcher import launch

    # -P: a directory named bgpsrte where the plugin starts must not stand in for the package.
    command = [sys.executable, "-P", "-m", "bgpsrte", "plugin"]
    for name, value in options.items():
        # Defaults are left out, so that they do not override a `process` block's own options.
        if context.get_parameter_source(name) is not ParameterSource.DEFAULT:
            command.append("--" + name.replace("_", "-"))
            if value is not True:
                command.append(str(value.absolute() if isinstance(value, Path) else value))
    with _logging(options["log_level"], options["log_format"]):
        context.exit(launch(exabgp_conf, command))


@click.command(short_help="The API process itself, for an ExaBGP file that declares it.")
@_daemon_options
def plugin(**options: Any) -> None:
    """The process that ExaBGP starts and talks to on stdin and stdout. Give it absolute paths.

    \b
    Example, in an ExaBGP file:
      process headend { run /usr/local/bin/bgpsrte plugin; encoder json; }
    """
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # Until there is a configuration to reload.
    from bgpsrte.daemon.plugin import PluginSettings, serve
    from bgpsrte.northbound.access import Listeners

    listeners = Listeners(
        options["socket"],
        options["listen"],
        options["tls_cert"],
        options["tls_key"],
        options["tls_client_ca"],
        options["token_file"],
        options["allow_remote_writes"],
        *(
            options[name]
            for name in ("socket_group", "gnmi", "netconf", "ssh_host_key", "ssh_authorized_keys")
        ),
    )
    kernel = (
        Options(options["route_protocol"], options["route_metric"])
        if options["dataplane"] == "linux"
        else None
    )
    with _logging(options["log_level"], options["log_format"]):
        serve(
            PluginSettings(
                listeners, options["config"], options["state_dir"], kernel, options["keep_forwarding"]
            )
        )


@click.command(short_help="Remove the kernel entries that a stopped headend left.")
@protocol_option
def clean(route_protocol: int) -> None:
    """Remove every route, nexthop and label of our protocol number. Refused while a headend runs.

    \b
    Example, after --keep-forwarding or a crash:
      bgpsrte clean
    """
    from bgpsrte.daemon.instance_lock import lock_route_protocol
    from bgpsrte.dataplane.linux.machine import clean_up

    with lock_route_protocol(route_protocol):
        routes, nexthops, labels = clean_up(route_protocol)
    click.echo(f"removed {routes} routes, {nexthops} nexthops and {labels} labels")
