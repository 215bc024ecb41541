# Doses and events, as users state them.

const Free = Union{Symbol, Function} # a control's name, or a function (u, p)

struct ControlValue{Name} <: Function end

(::ControlValue{Name})(u, _) where {Name} = u[Name]

"The times of a regimen, as a function `(u, p)`. `first` and `every` are numbers or such functions."
struct Regimen{First, Every} <: Function
    first::First
    every::Every
    count::Int
end

"Each of `firsts`, and so many times in all at the interval `every`. Unlike an array it allocates nothing."
struct RegimenTimes{Firsts, Every} <: AbstractVector{Real}
    firsts::Firsts
    every::Every
    count::Int
end

Base.size(times::RegimenTimes) = (length(times.firsts) * times.count,)

@inline function Base.getindex(times::RegimenTimes, k::Int)
    series, number = divrem(k - 1, times.count)
    return times.firsts[series + 1] + number * times.every
end

@inline function (regimen::Regimen)(u, p)
    first, every = map(each -> each isa Function ? each(u, p) : each, (regimen.first, regimen.every))
    return RegimenTimes(first, every, regimen.count)
end

as_function(value) = value isa Symbol ? ControlValue{value}() : value

control_names(value) = value isa Symbol ? (value,) : ()
control_names(::ControlValue{Name}) where {Name} = (Name,)
control_names(regimen::Regimen) = (control_names(regimen.first)..., control_names(regimen.every)...)

"""
    Dose(state, time, amount, duration = 0; every = nothing, count = 1)

`amount` is added to `state` at `time`: at once, or at a constant rate over `duration`, which may
also be given by keyword.

Each of the three is a number, the name of a control (so that it is designed), or a function `(u, p)`
(so that it may be uncertain). `time` may be a list, or a function that gives one. The amount and the
duration take the controls that are in force when the dose begins. A reading at the very time of a
dose sees the dose. A trajectory fails if its duration is negative, or if it would come before the start.

With `every`, which is given in the same three ways, each `time` is the first of `count` doses at that interval.
"""
struct Dose
    state::Symbol
    times::Vector{Float64} # those that are given as numbers
    moments::Vector{Free}  # those that are designed or uncertain
    amount::Union{Float64, Free}
    duration::Union{Float64, Free}
end

function Dose(state, time, amount, lasting = 0; duration = lasting, every = nothing, count = 1)
    state isa Symbol || refuse("Write Dose(state, time, amount), with a name such as :gut first; got $(repr(state)).")
    times = [dose_value("time", each) for each in (time isa Union{Tuple, AbstractVector} ? time : (time,))]
    count = check_count("A dose's count", count, MOST_DOSES)
    (every === nothing) == (count == 1) ||
        refuse("A repeated dose needs both every, its interval, and a count above 1.")
    if every !== nothing
        every = every isa Real ? checked("A dose's every", every; above = 0) : dose_value("every", every)
        check_count("The number of doses", length(times) * count, MOST_DOSES)
        times = [each for first in times for each in repeated(first, every, count)]
    end
    return Dose(
        state,
        Float64[each for each in times if each isa Float64],
        Free[each for each in times if each isa Free],
        dose_value("amount", amount),
        dose_value("duration", duration; least = 0),
    )
end

repeated(first::Float64, every::Float64, count::Int) = first .+ every .* collect(0:(count - 1))
repeated(first, every, count::Int) = [Regimen(as_function(first), as_function(every), count)]

function dose_value(what::AbstractString, value; least = -Inf)
    value isa Union{Real, Free} ||
        refuse("A dose's $what is a number, a control's name such as :dose, or a function (u, p); got $(repr(value)).")
    return value isa Real ? checked("A dose's $what", value; least) : value
end

function check_dose(dose::Dose, states, controls, t0::Float64)
    check_name("A dose", dose.state, "states", states)
    for value in (dose.amount, dose.duration, dose.moments...), name in control_names(value)
        check_name("A dose", name, "controls", controls)
    end
    all(>=(t0), dose.times) ||
        refuse(
            "The dose at t = $(minimum(dose.times)) lies before the start, $t0. Move it, or give the Model an earlier t0.",
        )
    return
end

"""
    Event(when, then; at_start = false)

A change of the state whenever a level rises to zero.

`when` is a function `(t, x, u, p)` that gives the level, a number that is continuous between jumps:
for `x.level >= 1`, write `x.level - 1`. `min` of two levels is their "and", and `max` their "or".
`then` is a named tuple of the new values by state, as numbers or as functions `(t, x, u, p)` of the
values just before. With `at_start`, the event also fires if the level is at least zero from the start.

Events that fire together act in the order of their list, and may set off others at the same instant.
"""
struct Event
    when::Function
    then::NamedTuple
    at_start::Bool
end

function Event(when, then; at_start = false)
    check_type("at_start", at_start, Bool, "true or false")
    when isa Function || refuse("An event's when is a function such as (t, x, u, p) -> x.level - 1; got $(repr(when)).")
    then isa NamedTuple && all(value -> value isa Union{Real, Function}, then) ||
        refuse("An event's then is a named tuple of numbers or functions, such as (; level = 0).")
    values = map(value -> value isa Real ? checked("An event's new value", value) : value, then)
    return Event(when, values, at_start)
end
