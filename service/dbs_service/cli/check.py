"""`dbsmooth check`: say whether a config works, and what it will do."""

from typing import Annotated

from dbs_service.cli._common import ConfigArgument, note, option, say
from dbs_service.errors import UserError
from dbs_service.text import listed


def check(
    config_path: ConfigArgument,
    listen: Annotated[
        bool,
        option("--listen", help="Then show what arrives, what it decodes to and what is ignored."),
    ] = False,
    mqtt: Annotated[
        str | None, option("--mqtt", metavar="URL", help="The broker, in place of the config's.")
    ] = None,
    duration: Annotated[
        float | None, option("--duration", metavar="SECONDS", help="Stop listening after this.")
    ] = None,
) -> None:
    """Check a config, and with --listen, the messages that reach it."""
    from dbs_service.cli._broker import broker_doubts
    from dbs_service.config import resolve
    from dbs_service.config.load import load_config
    from dbs_service.config.review import describe_site, doubts
    from dbs_service.decode import Decoder
    from dbs_service.encode import Encoder
    from dbs_service.endpoints import find_broker, listening_address, named_url
    from dbs_service.user_model import load_model
    from dbs_service.web.live import LiveView

    config = load_config(config_path)
    try:
        topics = Decoder(config).subscriptions
        Encoder(config)
        LiveView(config, config_path.parent)
        broker = find_broker(config, mqtt)
        if config.http.listen is not None:
            listening_address(config.http.listen, "http.listen")
        if config.model is not None:
            load_model(config.model.factory)
    except UserError as error:
        raise UserError(f"{config_path}: {error}") from None
    step, lag, period = resolve.timing(config)
    say(f"{config_path} is valid.")
    say(f"  site    {describe_site(config)}")
    say(f"  timing  a step of {step:g} s, a lag of {lag:g} s, a backward pass every {period:g} s")
    say(f"  broker  {broker}{'' if named_url(config, mqtt) else ' (embedded)'}")
    if not named_url(config, mqtt):
        say("          which speaks MQTT 3.1.1, and refuses clients that need MQTT 5")
    say(f"  topics  {listed(topics)}")
    for doubt in (*doubts(config), *broker_doubts(config, mqtt)):
        note(doubt)
    if listen:
        from dbs_service.cli.listen import listen as show_messages

        show_messages(config, mqtt, duration)
