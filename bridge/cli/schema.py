import json


def schema() -> None:
    """Print a JSON Schema of the configuration, for editors."""
    from bridge.config.schema import json_schema

    print(json.dumps(json_schema(), indent=2))
