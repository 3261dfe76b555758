from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bridge.cli.shared import table
from bridge.model.errors import Failure

if TYPE_CHECKING:
    from bridge.opcua.trust import TrustList

app = typer.Typer(no_args_is_help=True, help="List, accept and revoke OPC UA client certificates.")

Config = Annotated[Path, typer.Argument(metavar="CONFIG", help="The daemon's YAML file.")]
Certificate = Annotated[
    str, typer.Argument(metavar="CERTIFICATE", help="The start of a thumbprint, or a file.")
]
StateDir = Annotated[
    Path | None,
    typer.Option(help="The daemon's state folder, if CONFIG leaves it to systemd."),
]


@contextmanager
def _trust_list(config: Path, state_dir: Path | None) -> Iterator["TrustList"]:
    from bridge.config import load_config
    from bridge.opcua.trust import TrustList

    trust = TrustList(state_dir or load_config(config).state_dir)
    try:
        if not (folder := trust.folder.parent).is_dir():  # no daemon would look there
            raise Failure(
                f"{folder} does not exist. Start the daemon once, or name its folder with "
                "--state-dir (under systemd: /var/lib/sensor-bridge)"
            )
        yield trust
    except OSError as error:
        raise Failure(f"cannot use {error.filename}: {error.strerror}. Try with sudo") from None


@app.command("list")
def list_certificates(config: Config, state_dir: StateDir = None) -> None:
    """List the trusted and the rejected certificates."""
    from bridge.opcua.certificate import application_uri
    from bridge.opcua.trust import thumbprint

    with _trust_list(config, state_dir) as trust:
        rows = [
            (
                each.state,
                thumbprint(each.der),
                f"{each.certificate.not_valid_after_utc:%Y-%m-%d}",
                application_uri(each.certificate),
                each.certificate.subject.rfc4514_string(),
            )
            for each in trust.stored()
        ]
    header = ("state", "thumbprint", "expires", "application", "subject")
    print(table([header, *rows]) if rows else f"No client certificate in {trust.folder} yet.")


@app.command()
def accept(config: Config, certificate: Certificate, state_dir: StateDir = None) -> None:
    """Trust a certificate from its next connection on."""
    from bridge.opcua.trust import thumbprint

    with _trust_list(config, state_dir) as trust:
        trust.accept(der := trust.find(certificate))
    print(f"accepted {thumbprint(der)} in {trust.folder}")


@app.command()
def revoke(config: Config, certificate: Certificate, state_dir: StateDir = None) -> None:
    """Stop trusting a certificate, and disconnect its client."""
    from bridge.opcua.trust import thumbprint

    with _trust_list(config, state_dir) as trust:
        trust.revoke(der := trust.find(certificate))
    print(f"revoked {thumbprint(der)} in {trust.folder}")
