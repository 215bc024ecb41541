"""Which ids of a network become the parameters, controls and states of the ODE."""

from collections.abc import Collection, Mapping, Sequence

from pyoed.formats.sbml.network import Formula, Network


class Roles:
    """The part that each id plays in the ODE. An id is free if the user has named it as a parameter or control.

    A state holds what its id means in maths, so `x.S` is the output "S".

    The exception is a concentration in a compartment that varies. What reactions conserve there is the amount, so
    the state is `amount(S)`. A dose or an event may ask for that state in any compartment.

    Args:
        values: formulas that replace initial values, or the first guesses of algebraic rules, by id.
        disturbed: the states that the user's doses and events name.
    """

    def __init__(
        self,
        network: Network,
        parameters: Sequence[str] = (),
        controls: Sequence[str] = (),
        values: Mapping[str, Formula] | None = None,
        disturbed: Collection[str] = (),
    ) -> None:
        self.network = network
        self.initials = {**network.initials, **(values or {})}
        self.free: dict[str, tuple[str, str]] = {}
        """By id: "p" or "u", and the user's name for it."""
        for kind, names in (("p", parameters), ("u", controls)):
            for name in names:
                if (found := network.find(name)) in self.free:
                    raise network.refusal(f"{network.label(found)} is named twice as a parameter or control. Keep one.")
                self.free[found] = kind, name
        targets = {name: network.find(name.removeprefix("amount(").removesuffix(")")) for name in disturbed}
        for name in (*self.free, *(values or {}), *targets.values()):
            is_guess = name in network.algebraic and name not in (*self.free, *targets.values())
            if network.is_computed(name) and not is_guess:
                raise network.refusal(
                    f"{network.label(name)} is computed from other ids at all times, so it cannot be "
                    "free, set or dosed. Name one of those instead."
                )
        changed = {*network.changed, *targets.values()}
        self.inputs = {name for name, (kind, _) in self.free.items() if kind == "u" and name not in changed}
        """The ids that follow a control at all times. Any other free id is an initial value."""
        self.varying = varying(network, changed | self.inputs)
        self.as_amount = {
            name
            for name, quantity in network.quantities.items()
            if quantity.is_concentration and (quantity.compartment in self.varying or f"amount({name})" in targets)
        } - {*network.rates, *network.assignments, *network.algebraic, *self.inputs}
        """The species that are concentrations in maths, but are integrated as amounts."""
        idle = {name for name, item in network.quantities.items() if item.kind == "species" and not item.is_fixed}
        held = changed | (idle - {*network.assignments, *self.free})
        self.states = {name: self.state_name(name) for name in network.quantities if name in held}
        """By id, the name of its state."""
        for given, name in targets.items():
            if given != self.states[name]:
                hint = "in the units of its id"
                if name in self.as_amount:
                    hint = "as an amount, since its compartment varies or another of them names the amount"
                raise network.refusal(
                    f"doses and events act on {network.label(name)} {hint}. Name {self.states[name]!r}, not {given!r}."
                )

    def state_name(self, name: str) -> str:
        return f"amount({name})" if name in self.as_amount else name


def varying(network: Network, changed: set[str]) -> set[str]:
    """`changed`, and the ids whose assignments depend on them or on time."""
    users: dict[tuple[str, str], list[tuple[str, str]]] = {}
    bodies = [(("id", name), formula, ()) for name, formula in network.assignments.items()]
    functions = [(("call", name), item.body, item.arguments) for name, item in network.functions.items()]
    for user, formula, bound in (*bodies, *functions):
        for term in formula:
            if term.kind in ("call", "time") or (term.kind == "id" and term.name not in bound):
                users.setdefault((term.kind, term.name), []).append(user)
    for name, quantity in network.quantities.items():
        if quantity.is_concentration:
            users.setdefault(("id", quantity.compartment), []).append(("id", name))
    found = {("time", ""), *(("id", name) for name in changed)}
    waiting = list(found)
    while waiting:
        new = set(users.get(waiting.pop(), ())) - found
        found |= new
        waiting += new
    return {name for kind, name in found if kind == "id"}
