"""Who leads, played out beat by beat against switches that keep OpenFlow's rules for roles."""

from hypothesis import given
from hypothesis import strategies as st
from os_ken.ofproto.ofproto_v1_3 import OFPCR_ROLE_EQUAL as EQUAL
from os_ken.ofproto.ofproto_v1_3 import OFPCR_ROLE_MASTER as MASTER
from os_ken.ofproto.ofproto_v1_3 import OFPCR_ROLE_SLAVE as SLAVE

from flowround_controller.openflow.roles import (
    BEAT_EVERY_S,
    MISSED_BEATS,
    NEVER_CLAIMED,
    Bid,
    Leadership,
    RoleMessage,
)

TAKEOVER = MISSED_BEATS + 2


class Switch:
    def __init__(self, generation=None):
        self.generation, self.roles = generation, {}

    def account(self, controller):
        generation = NEVER_CLAIMED if self.generation is None else self.generation
        return RoleMessage(self.roles.get(controller, EQUAL), generation)

    def grants(self, controller, request):
        if self.generation is not None and (request.generation - self.generation) % 2**64 >= 2**63:
            return False
        if request.role == MASTER:
            self.roles = {c: SLAVE if role == MASTER else role for c, role in self.roles.items()}
        self.generation, self.roles[controller] = request.generation, request.role
        return True


class World:
    """A link is a controller and a switch that can hear each other."""

    def __init__(self, switches):
        self.switches, self.controllers, self.links, self.now = switches, [], [], 100.0

    def start(self, has_election=False):
        controller = Leadership(has_election=has_election)
        controller.switches_in_fabric = len(self.switches)
        self.controllers.append(controller)
        self.join(controller)
        return controller

    def join(self, controller):
        self.links += [(controller, s) for s in self.switches if (controller, s) not in self.links]

    def cut(self, controller, switches=None):
        for switch in switches or self.switches:
            if (controller, switch) in self.links:
                self.links.remove((controller, switch))
            controller.switches.pop(switch, None)
            switch.roles.pop(controller, None)

    def beat(self, times, frozen=()):
        for _ in range(times):
            self.now += BEAT_EVERY_S
            for controller, switch in self.links:
                if controller not in frozen:
                    request = controller.read(switch, switch.account(controller), self.now)
                    if request and switch.grants(controller, request) and request.role == MASTER:
                        controller.confirm(switch, self.now)
            for controller in self.controllers:
                if controller not in frozen:
                    controller.tick(self.now)

    def masters(self):
        return {c for s in self.switches for c, role in s.roles.items() if role == MASTER}


def pair(switches=1):
    world = World([Switch() for _ in range(switches)])
    first = world.start()
    world.beat(1)
    assert world.masters() == {first}, "a switch that has had no master is claimed at once"
    second = world.start()
    world.beat(50)
    assert (first.role, second.role, world.masters()) == ("active", "standby", {first})
    return world, first, second


def test_a_frozen_controller_is_replaced_and_stands_by_when_it_wakes():
    world, first, second = pair()
    world.beat(TAKEOVER, frozen=[first])
    assert world.masters() == {second}
    for _ in range(50):
        world.beat(1)
        assert (first.role, second.role, world.masters()) == ("standby", "active", {second})


def test_a_controller_that_is_cut_off_gives_way_only_if_it_has_a_standby():
    world, first, second = pair()
    world.cut(first)
    world.beat(TAKEOVER)
    assert (first.role, second.role) == ("standby", "active")
    world.cut(second)
    world.beat(50)
    assert second.role == "active"
    world.join(second)
    world.beat(1)
    assert world.masters() == {second}


def test_a_restarted_controller_stays_active_while_it_waits_out_its_old_term():
    world = World([Switch(generation=2**63 + 12_345_678)])
    controller = world.start()
    for _ in range(TAKEOVER):
        world.beat(1)
        assert controller.role == "active"
    assert world.masters() == {controller}


def test_with_an_election_only_a_standby_that_sees_every_switch_deposes_the_leader():
    world = World([Switch(), Switch()])
    first = world.start(has_election=True)
    first.hear_election(True, world.now)
    second = world.start(has_election=True)
    world.beat(10)
    assert (world.masters(), second.bid) == ({first}, Bid.WAIT)
    world.cut(first, world.switches[:1])
    world.cut(second, world.switches[1:])
    world.beat(50)
    assert (first.role, second.role, second.bid) == ("active", "standby", Bid.STAND)
    world.join(second)
    world.beat(3)
    world.cut(first)
    world.beat(TAKEOVER)
    assert (first.bid, second.bid, second.role) == (Bid.WAIT, Bid.DEPOSE, "standby")
    second.hear_election(None, world.now)
    world.beat(1)
    assert world.masters() == {second}, "with etcd out of reach, the switches decide"


FAULTS = st.tuples(
    st.sampled_from(["cut", "join", "freeze", "restart switch"]),
    st.integers(0, 2),
    st.integers(0, 2),
    st.integers(0, 9),
)


@given(st.lists(st.none() | st.integers(0, 2**64 - 2), min_size=3, max_size=3), st.lists(FAULTS))
def test_after_any_faults_one_controller_leads_every_switch_and_keeps_them(generations, faults):
    # Ids that are half the range apart cannot be ordered, so these start within a quarter of it.
    world = World([Switch(g and (g // 4 - 2**61) % 2**64) for g in generations])
    controllers = [world.start() for _ in range(3)]
    for fault, which, where, beats in faults:
        controller, switch = controllers[which], world.switches[where]
        if fault == "cut":
            world.cut(controller, [switch])
        elif fault == "join":
            world.join(controller)
        elif fault == "restart switch":
            switch.generation, switch.roles = None, {}
            for each in controllers:
                each.switches.pop(switch, None)
        world.beat(beats, frozen=[controller] if fault == "freeze" else [])
    for controller in controllers:
        world.join(controller)
    world.beat(3 * TAKEOVER)
    (leader,) = [controller for controller in controllers if controller.role == "active"]
    for _ in range(2 * TAKEOVER):
        world.beat(1)
        assert all(switch.roles.get(leader) == MASTER for switch in world.switches)
