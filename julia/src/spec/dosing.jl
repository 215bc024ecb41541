# Doses, lowered. Those that begin and end at fixed times follow the timeline. The others are found as roots.

const MOST_DOSES = 10_000
const MOST_MEMBERS = 50 # of a moving course: a mode holds a bit for each
const INSTANT = 1.0e-9  # an infusion shorter than this share of its starting time is a bolus
const BRIEF = 1.0e-6    # so is a moving one, in halves at both ends: rounding errors would swamp its derivatives

"A number, or a function `(u, p)`, as a function `(t, x, u, p)`."
struct Setting{F}
    value::F
end

@inline (setting::Setting)(_, _, u, p) = setting.value isa Function ? setting.value(u, p) : setting.value

setting(value, model::Model) = Named(Setting(as_function(value)), model)

"""
Doses into one state, at the `members` of `times`. An infusion holds on to the controls of its beginning:
`slots` has, for each member, the places of those among the inputs.

In a fixed course, `times` and `duration` are numbers. A moving course has functions in their place, and two
modes: the bits of the members that have begun, and of those that have ended.
"""
struct Course{M, Times, Amount, Duration}
    state::Int
    members::UnitRange{Int}
    times::Times
    amount::Amount
    duration::Duration
    slots::Vector{NTuple{M, Int}}
end

"`held` are the inputs after the controls, each of them a control at a fixed time."
struct Dosing
    fixed::Vector{Course}
    moving::Vector{Course}
    held::Vector{Tuple{Int, Float64}}
    breaks::Vector{Float64} # the fixed times at which a dose begins or ends
end

"The controls with several intervals on which a dose's `value` depends."
function stepped_controls(value, model::Model, controls::NamedTuple, u::Tuple, p::Tuple)
    return filter(1:length(controls)) do j
        controls[j].intervals > 1 || return false
        # Unlike a zero derivative, NaN is not lost where a max or a product happens to be flat.
        marked = ntuple(i -> Dual{StateTag}(u[i], i == j ? NaN : 0.0), length(u))
        found = tried("They must accept any Real, and use the model's names.") do
            setting(value, model)(model.t0, Tuple(model.states), marked, p)
        end
        return any(each -> each isa Dual && isnan(ForwardDiff.partials(each, 1)), found)
    end
end

"`u` and `p` are typical."
function plan_doses(model::Model, controls::NamedTuple, u::Tuple, p::Tuple)
    dosing, own = Dosing([], [], [], []), ntuple(identity, length(controls))
    for dose in model.doses
        state, amount = findfirst(==(dose.state), keys(model.states)), setting(dose.amount, model)
        stepped(value) = stepped_controls(value, model, controls, u, p)
        kept = dose.duration == 0 ? Int[] : union(stepped(dose.amount), stepped(dose.duration))
        function add_moving!(times, slots)
            for members in Iterators.partition(1:length(slots), MOST_MEMBERS)
                duration = setting(dose.duration, model)
                push!(dosing.moving, Course(state, members, setting(times, model), amount, duration, slots))
            end
        end
        check_count("The number of doses", length(dose.times) + length(dose.moments), MOST_DOSES)
        # Any control may be in a branch of a function that the probe did not take.
        opaque = dose.duration != 0 && (dose.amount isa Function || dose.duration isa Function)
        holds = opaque ? filter(j -> controls[j].intervals > 1, own) : kept
        slots = typeof(own)[map(j -> j in holds ? length(own) + hold!(dosing, j, time) : j, own) for time in dose.times]
        append!(dosing.breaks, dose.times)
        if dose.duration isa Free
            add_moving!(dose.times, slots)
        elseif !isempty(slots)
            append!(dosing.breaks, dose.times .+ dose.duration)
            push!(dosing.fixed, Course(state, 1:length(slots), dose.times, amount, dose.duration, slots))
        end
        for moment in dose.moments
            times = tried(
                () -> setting(moment, model)(0.0, Tuple(model.states), u, p),
                "Check the names that they use.",
            )
            times isa Union{Real, Tuple, AbstractVector} && all(time -> time isa Real, times) ||
                refuse("A dose's time must be a number or a list of numbers, got $(repr(times)).")
            for j in union(stepped(moment), kept)
                refuse(
                    "Control $(keys(controls)[j]) has several intervals, but it sets the time of a dose, or an infusion whose time is not fixed. Give it one interval, and give each dose a control of its own.",
                )
            end
            add_moving!(moment, fill(own, length(times)))
        end
    end
    return dosing
end

function hold!(dosing::Dosing, control::Int, time::Float64)
    (control, time) in dosing.held || push!(dosing.held, (control, time))
    return findfirst(==((control, time)), dosing.held)
end

@inline inputs_of(course::Course, k::Int, u::Tuple) = map(slot -> u[slot], course.slots[k])
@inline added(x::NTuple{N, T}, i::Int, value) where {N, T} = ntuple(
    j -> j == i ? convert(T, x[j] + value) : x[j],
    Val(N),
)
@inline bit(course::Course, k::Int) = 1 << (k - first(course.members))
@inline has(mode::Float64, course::Course, k::Int) = unsafe_trunc(Int, mode) & bit(course, k) != 0
@inline is_instant(time, duration, share = INSTANT) = abs(bare(duration)) <= share * abs(bare(time))

"The time, the amount and the duration of a moving course's member."
@inline function member(course::Course, k::Int, t, x, u, p)
    held = inputs_of(course, k, u)
    return course.times(t, x, u, p)[k], course.amount(t, x, held, p), course.duration(t, x, held, p)
end

"`rates` with the infusions of a fixed course."
@inline function infused(rates::Tuple, course::Course, t, x, u, p, branch::Float64)
    for k in (course.duration > 0 ? course.members : 1:0)
        time = course.times[k]
        time <= branch < time + course.duration && !is_instant(time, course.duration) || continue
        rates = added(rates, course.state, course.amount(t, x, inputs_of(course, k, u), p) / course.duration)
    end
    return rates
end

"`rates` with the infusions of a moving course."
@inline function infused(rates::Tuple, course::Course, t, x, u, p, (begun, ended)::NTuple{2, Float64})
    for k in course.members
        has(begun, course, k) && !has(ended, course, k) || continue
        time, amount, duration = member(course, k, t, x, u, p)
        is_instant(time, duration, BRIEF) || (rates = added(rates, course.state, amount / duration))
    end
    return rates
end

"`x` with the boluses that a fixed course gives at `t`."
@inline function dosed(x::Tuple, course::Course, t, u, p)
    for k in course.members
        course.times[k] == bare(t) && is_instant(t, course.duration) || continue
        x = added(x, course.state, course.amount(t, x, inputs_of(course, k, u), p))
    end
    return x
end

"The time at which a member of a moving course next begins, or else `ends`, and which it is. It is 0 if there is none."
@inline function upcoming(course::Course, ends::Bool, t, x, u, p, (begun, ended)::NTuple{2, Float64})
    T = common_type((t,), x, u, p)
    times, soonest, which = course.times(t, x, u, p), convert(T, HUGE), 0
    for k in course.members
        (ends ? has(begun, course, k) && !has(ended, course, k) : !has(begun, course, k)) || continue
        time = convert(T, ends ? times[k] + course.duration(t, x, inputs_of(course, k, u), p) : times[k])
        (bare(time) < bare(soonest) || isnan(time)) && ((soonest, which) = (time, k))
    end
    return soonest, which
end

"""
The state and the modes of a moving course after a jump. At a root, `side` is 1 if its next member begins,
2 if one ends, and else 0. As the clock starts, a dose that is overdue makes the lane fail.
"""
@inline function progressed(x::Tuple, course::Course, t, u, p, modes::NTuple{2, Float64}, side::Int, opening::Bool)
    for ends in (false, true)
        while opening || side == 1 + ends
            moment, k = upcoming(course, ends, t, x, u, p, modes)
            k > 0 && (!opening || bare(moment) < bare(t)) || break
            time, amount, duration = member(course, k, t, x, u, p)
            instant, early = is_instant(time, duration, BRIEF), opening && bare(t) - bare(time) > 1.0e-12 * abs(bare(t))
            instant && (x = added(x, course.state, amount / 2))
            (instant || bare(duration) > 0) && !isnan(time) && !early || (x = added(x, course.state, NaN))
            modes, side = modes .+ bit(course, k) .* (!ends, ends), 0
        end
    end
    return x, modes
end
