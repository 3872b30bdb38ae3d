"""Say what a policy was made for, in its file and in a title."""

from token_envs.model import Model

from ..support.files import Document, plain


def origin_of(model: Model) -> Document:
    """The id, the parameters, the buckets' rates and any discount."""
    origin = {
        "env_id": model.env_id,
        "parameters": plain(model.parameters),
        "rates": [bucket.rate for bucket in model.buckets],
    }
    if model.discount < 1:
        origin["discount"] = model.discount
    return origin


def heading(model: Model) -> str:
    """The id and the parameters, as one line."""
    settings = ", ".join(f"{name}={value}" for name, value in plain(model.parameters).items())
    return f"{model.env_id or 'System'} ({settings})"
