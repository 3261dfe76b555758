import sys

import typer

from bridge import passwords
from bridge.model.errors import Mistake


def hash_password() -> None:
    """Print the password_hash for an OPC UA user. Asks for the password, or reads a pipe."""
    if sys.stdin.isatty():
        password = typer.prompt("Password", hide_input=True, confirmation_prompt=True, err=True)
    else:
        try:
            password = sys.stdin.buffer.readline().decode().rstrip("\r\n")
        except UnicodeDecodeError:
            raise Mistake("the password is not UTF-8") from None
    if not password:
        raise Mistake("the password is empty")
    print(passwords.hash_password(password))
