from typing import Annotated

import typer

from bridge.cli.shared import ConfigFile, SensorName, Trace
from bridge.model.errors import Mistake
from bridge.model.write import Write


def write(
    config: ConfigFile,
    sensor: SensorName,
    point: Annotated[str, typer.Argument(metavar="POINT", help="A setting, as `map` lists them.")],
    value: Annotated[str, typer.Argument(metavar="VALUE", help="A number, or a choice's label.")],
    trace: Trace = False,
) -> None:
    """Change one setting straight on the sensor's line."""
    from bridge.cli.direct import Direct
    from bridge.config import values
    from bridge.config.problems import suggest

    direct = Direct(config, sensor)
    settings = {name: each for name, each in direct.catalog.points.items() if each.is_setting}
    if (setting := settings.get(values.word(point))) is None:
        raise Mistake(f"{sensor} has no setting {point}; {suggest(point, settings)}")
    try:
        wanted = setting.checked(values.setting(setting, value))
    except ValueError as error:
        raise Mistake(str(error)) from None
    with direct.connected(trace) as entry:
        direct.perform(Write(direct.name, {setting.name: wanted}))
    print(f"{sensor}: {setting.name} is {setting.show(entry.values.get(setting.name))}")
