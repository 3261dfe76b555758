from bridge.cli.shared import ConfigFile, SensorName, Trace, table
from bridge.model.point import Group

_GROUPS = (Group.SETTINGS, Group.READINGS, Group.IDENTITY)
_LIVE = ("quality", "distance", "raw", "good_target", "q1", "signal")


def read(config: ConfigFile, sensor: SensorName, trace: Trace = False) -> None:
    """Read one sensor straight from its line."""
    from bridge.cli.direct import Direct

    with Direct(config, sensor).connected(trace) as entry:
        view = entry.view()
    points = entry.catalog.points
    shown = [points[name] for name in _LIVE if name in points]
    shown += [point for point in points.values() if point.group in _GROUPS]
    print(table((point.name, point.show(view.read(point.name))) for point in shown))
