"""The C that keeps a policy's age on the device, for each kind of age that we know."""

from typing import NamedTuple


class Tracking(NamedTuple):
    """Templates over $p (the prefix), $inputs, $fields (the call's arguments), $low and $high."""

    members: tuple[str, ...]
    owns: tuple[str, ...]  # the fields that it works out; the caller supplies the others
    usage: str
    code: str


ACK = " * If the receiver acknowledges that update, call ${p}_ack before the next step."

# The age of incorrect information. $level declares the slot's level from $inputs.
INCORRECT = Tracking(
    ("uint32_t age", "uint32_t level", "uint32_t held", "uint8_t started"),
    ("level", "held", "age"),
    ACK + "\n * The receiver is taken to know the first reading: send it at start-up.",
    """\
static inline int ${p}_step(${p}_sender *s, $inputs)
{
$level
    if (!s->started) {
        s->held = s->level;
        s->started = 1;
    }
    s->age = s->level == s->held ? 0 : s->age + (s->age < ${high}u);
    return ${p}_decide(s$fields);
}

static inline void ${p}_ack(${p}_sender *s)
{
    s->held = s->level;
}""",
)

# Slots, or versions, since the last delivered update. $growth is what a slot adds.
SINCE_DELIVERY = Tracking(
    ("uint32_t age",),
    ("age",),
    ACK,
    """\
static inline int ${p}_step(${p}_sender *s$inputs)
{
    s->age += $growth && s->age < ${high}u;
    return ${p}_decide(s$fields);
}

static inline void ${p}_ack(${p}_sender *s)
{
    s->age = 0;
}""",
)

# The same with retransmission, which delivers an update that is `earlier` slots old.
RETRANSMITTED = Tracking(
    ("uint32_t age", "uint32_t attempts", "uint32_t earlier"),
    ("age", "attempts"),
    ACK,
    """\
static inline int ${p}_step(${p}_sender *s)
{
    s->age += s->age < ${high}u;
    const int action = ${p}_decide(s$fields);
    s->earlier = action == 2 ? s->attempts : 0;
    s->attempts = action && s->earlier != ${most}u ? s->earlier + 1 : 0;
    return action;
}

static inline void ${p}_ack(${p}_sender *s)
{
    s->age = s->earlier < ${high}u ? s->earlier : ${high}u;
    s->attempts = 0;
}""",
)

UNKNOWN = Tracking(
    (),
    (),
    " * This system's dynamics are your own, so each step takes its whole state.",
    """\
static inline int ${p}_step(${p}_sender *s$inputs)
{
    return ${p}_decide(s$fields);
}""",
)
