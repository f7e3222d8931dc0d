"""Talks that share their steps, as each step is a trip across the network."""

from collections.abc import Mapping
from typing import Any, cast

import msgpack

from p2p_agent.errors import Refusal
from p2p_agent.privacy.session import Sealed, Session, T, Talk

AND = " | "  # between the topics of one step


def beside(session: Session, *talks: Talk[Any]) -> Talk[list[Any]]:
    """The results of talks of which none waits for another's answer or check.

    One that fails ends them all, but only once each has read the step. So a sum that is open on the
    wire is in the record.
    """
    results: list[Any] = [None] * len(talks)
    heard: dict[int, Any] = dict.fromkeys(range(len(talks)))
    while True:
        topics, own, errors = [], {}, []
        for at, texts in heard.items():
            try:
                topic, said = talks[at].send(texts)
            except StopIteration as end:
                results[at] = end.value
            except Exception as error:
                errors.append(error)
            else:
                topics.append(topic)
                own[at] = said[session.member]
        if errors:
            raise errors[0]
        if not own:
            return results
        kind = Sealed if all(isinstance(text, Sealed) for text in own.values()) else bytes
        told = yield AND.join(topics), {session.member: kind(msgpack.packb([*own.values()]))}
        each = {member: _texts(session, member, text, len(own)) for member, text in told.items()}
        heard = {at: {m: texts[place] for m, texts in each.items()} for place, at in enumerate(own)}


def _texts(session: Session, member: int, bundle: bytes, count: int) -> list[bytes]:
    try:
        texts = msgpack.unpackb(bundle, max_map_len=0, max_ext_len=0)
    except ValueError:
        raise session.astray(member) from None
    if not isinstance(texts, list) or [*map(type, texts)] != [bytes] * count:
        raise session.astray(member)
    return texts


def begun(talk: Talk[T]) -> Talk[Talk[T]]:
    """Send a talk's first shares, and return the rest of it, which can be dropped.

    They open nothing while their locks stay here, so they can go beside the check that guards them.
    """
    try:
        topic, own = next(talk)
    except StopIteration as end:
        return _ended(end.value)
    except Refusal as refusal:  # it counts only if the check passes
        return _ended(refusal)
    assert all(isinstance(text, Sealed) for text in own.values()), f"{topic} is not sealed"
    return _resumed(talk, (yield topic, own))


def _ended(result: T | Refusal) -> Talk[T]:
    yield from ()
    if isinstance(result, Refusal):
        raise result
    return result


def _resumed(talk: Talk[T], told: Mapping[int, bytes]) -> Talk[T]:
    while True:
        try:
            step = talk.send(told)
        except StopIteration as end:
            return cast(T, end.value)
        told = yield step
