from typing import Annotated

import typer

from bridge.cli.shared import ConfigFile, SensorName, Trace
from bridge.model.common import RESET_STATISTICS
from bridge.model.errors import Mistake
from bridge.model.write import Write


def call(
    config: ConfigFile,
    sensor: SensorName,
    command: Annotated[str, typer.Argument(metavar="COMMAND", help="Its name or its code.")],
    trace: Trace = False,
) -> None:
    """Run one command straight on the sensor's line."""
    from bridge.cli.direct import Direct
    from bridge.config import values
    from bridge.config.problems import suggest

    direct = Direct(config, sensor)
    commands = direct.catalog.commands
    by_code = {str(each.code): each for each in commands.values()}
    if (found := commands.get(values.word(command)) or by_code.get(command)) is None:
        raise Mistake(f"{sensor} has no command {command}; {suggest(command, commands)}")
    if found is RESET_STATISTICS:
        raise Mistake("the running daemon keeps the statistics; reset them by Modbus or OPC UA")
    with direct.connected(trace):
        direct.perform(Write(direct.name, command=found.name))
    print(f"{sensor}: {found.name} done")
