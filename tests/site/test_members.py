"""The member list, with no sockets."""

import random

import pytest

from p2p_agent.site.membership.identity import Identity
from p2p_agent.site.membership.members import Members, Signed

PEOPLE = {name: Identity(name.encode() * 32) for name in "abcdefgh"}


def did(members, who, kind, whom, **more):
    more |= {"name": more.get("name", whom)} if kind == "admit" else {}
    return members.merged([members.signed(PEOPLE[who], kind, PEOPLE[whom].key, **more)])


def after(members, *steps):
    for step in steps:
        members, fault = did(members, *step.split())
        assert not fault
    return members


def names(members):
    return "".join(member.name for member in members.current.values())


BASE = after(Members(PEOPLE["a"].key), "a admit a", "a admit b", "a admit c", "a promote b")


@pytest.mark.parametrize("step", ["admit d", "promote c", "remove a"])
def test_only_an_admin_changes_the_list(step):
    same, fault = did(BASE, "c", *step.split())
    assert same.digest == BASE.digest and fault == "c has no right to a change in it"
    assert after(BASE, f"b {step}").digest != BASE.digest


def test_a_member_may_leave_and_signs_only_its_own_card():
    assert names(after(BASE, "c remove c")) == "ab"
    key = PEOPLE["c"].key
    assert not did(BASE, "a", "card", "c", data=True)[0].current[key].data
    assert did(BASE, "c", "card", "c", data=True)[0].current[key].data


def test_a_member_cannot_fill_the_list_as_it_leaves():
    leaving = BASE.signed(c := PEOPLE["c"], "remove", c.key)
    for padding in (" " * 2000, '"keeps":[' + '"0",' * 2000 + '"0"],'):
        text = leaving.text.replace("{", "{" + padding)
        assert "no right" in BASE.merged([Signed(text=text, signature=c.sign(text))])[1]


def test_the_right_outlives_the_founder():
    members = after(BASE, "b remove a", "b admit d", "b promote d", "d admit e")
    assert names(Members(BASE.network).merged(members.changes)[0]) == "bcde"


def test_a_removed_admin_adds_nothing_from_an_older_list():
    removed, late = after(BASE, "b remove a"), after(BASE, "a admit d", "a promote d", "d admit e")
    members, fault = removed.merged(late.changes)
    assert names(members) == "bc" and "no right" in fault
    assert names(late) == "abcde" and late.merged(removed.changes)[0].digest == removed.digest


def test_an_old_list_brings_nobody_back():
    removed = after(BASE, "a remove c")
    assert removed.merged(BASE.changes)[0].digest == removed.digest
    assert removed.lacks_removals(BASE.changes) and not removed.lacks_removals(removed.changes)
    assert names(after(removed, "a admit c")) == "ab"


def test_a_wrong_signature_or_network_is_refused():
    good = BASE.signed(PEOPLE["a"], "admit", PEOPLE["d"].key, name="d")
    forged = good.changed(signature=PEOPLE["d"].sign(good.text))
    altered = good.changed(text=good.text.replace('"d"', '"x"'))
    for bad in (forged, altered):
        assert BASE.merged([bad]) == (BASE, "a change in it is wrongly signed")
    foreign = Members(PEOPLE["h"].key).signed(PEOPLE["a"], "admit", PEOPLE["d"].key, name="d")
    assert BASE.merged([foreign]) == (BASE, "it is of another network")
    assert names(BASE.merged([good])[0]) == "abcd"


def test_one_name_given_twice_at_once_is_told_apart():
    first, second = (did(BASE, who, "admit", whom, name="X")[0] for who, whom in ("ad", "be"))
    assert len({member.name for member in first.merged(second.changes)[0].current.values()}) == 5


@pytest.mark.parametrize("seed", range(60))
def test_lists_agree_after_any_changes_apart_and_merges(seed):
    """Nobody removes one who is earlier in the alphabet, so no two remove each other."""
    rng, lists = random.Random(seed), dict.fromkeys(PEOPLE, after(BASE, "a promote c"))
    for _ in range(40):
        who, whom = rng.choices([*PEOPLE], [4, 4, 4, 2, 1, 1, 1, 1])[0], rng.choice([*PEOPLE])
        kind = rng.choice(["admit", "admit", "promote", "remove", "card", "merge", "merge"])
        if kind == "merge":
            lists[whom] = lists[whom].merged(lists[who].changes)[0]
        elif kind != "remove" or who < whom:
            lists[who] = did(lists[who], who, kind, who if kind == "card" else whom)[0]
    for _ in range(4):
        for who in PEOPLE:
            for whom in PEOPLE:
                lists[whom] = lists[whom].merged(lists[who].changes)[0]
    assert len({one.digest for one in lists.values()}) == 1
    assert all(one.current == lists["a"].current for one in lists.values())


def test_only_its_recipients_open_a_parcel_and_only_as_its_senders():
    a, b, c = (PEOPLE[name] for name in "abc")
    seals, body = a.seal([b.key], b"totals")
    assert b.unseal(a.key, seals[b.key], body) == b"totals" and b"totals" not in body
    assert c.unseal(a.key, seals[b.key], body) is None
    assert a.unseal(b.key, seals[b.key], body) is None, "played back to its author"
    assert b.unseal(a.key, seals[b.key], a.seal([b.key], b"totals")[1]) is None
