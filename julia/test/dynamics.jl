# Doses, events, switches and steady states, against closed forms.

function stated(model, prior, times; output = :x, changes...)
    return Problem(
        model;
        prior,
        sensors = (; y = Sensor(output; sigma = 1)),
        times,
        budget = 1,
        rtol = 1.0e-10,
        changes...,
    )
end

"""
Check the readings, the Fisher matrix and both kinds of gradient against `exact(t, controls, parameters)`,
which ForwardDiff differentiates.
"""
function check_closed_form(problem, controls, exact)
    point, (; times) = PyOED.reference(problem), problem
    path(u, p) = [exact(time, u, p) for time in times]
    function information(u)
        slopes = Forward.jacobian(p -> path(u, p), point .+ 0 * sum(u))
        return logdet(slopes' * slopes)
    end
    weights = ones(1, length(times))
    @test [each.value for each in simulate(problem, Design(problem, controls, weights))] ≈
        path(controls, point) rtol = 1.0e-7
    found = Objective(problem, DOptimal())(controls, weights)
    @test found.value ≈ information(controls) atol = 1.0e-5
    isempty(controls) && return
    @test found.d_controls ≈ Forward.gradient(information, controls) rtol = 1.0e-5
    pulled = PyOED.pullback(
        PyOED.Batch(problem, problem.plain, hcat(point), times),
        controls,
        ones(1, 1, length(times)),
    )
    return @test pulled ≈ Forward.gradient(u -> sum(path(u, point)), controls) rtol = 1.0e-6
end

decay(_, x, _, p) = (-p.k * x.x,)
bolus(t, k, time, amount) = t >= time ? amount * exp(-k * (t - time)) : zero(k)
function infusion(t, k, time, amount, duration)
    return (bolus(t, k, min(t, time + duration), 1) - bolus(t, k, min(t, time), 1)) * amount / (duration * k)
end

@testset "fixed doses hold the controls of their beginning" begin
    doses = [Dose(:x, [-1, 0.3], :dose), Dose(:x, 0.5, :dose; duration = 1)]
    model = Model(decay; states = (; x = 0), parameters = (:k,), controls = (:dose,), doses, t0 = -1)
    problem = stated(model, (; k = 0.7), [-1, 0, 0.3, 1.2, 3]; controls = (; dose = Control(1, 5; intervals = 2)))
    exact(t, u, (k,)) = bolus(t, k, -1, u[1]) + bolus(t, k, 0.3, u[1]) + infusion(t, k, 0.5, u[1], 1)
    check_closed_form(problem, [2.0, 3.0], exact)
end

@testset "doses at designed and uncertain times" begin
    doses = [Dose(:x, (_, p) -> (p.lag, 2 + p.lag), 3), Dose(:x, :start, (_, p) -> 2 * p.lag, :length)]
    model = Model(decay; states = (; x = 0), parameters = (:k, :lag), controls = (:start, :length), doses)
    controls = (start = Control(0, 2), length = Control(0.1, 2))
    problem = stated(model, (k = 0.7, lag = 0.4), [0.2, 0.6, 1.5, 2.2, 4]; controls)
    exact(t, u, (k, lag)) = bolus(t, k, lag, 3) + bolus(t, k, 2 + lag, 3) + infusion(t, k, u[1], 2 * lag, u[2])
    check_closed_form(problem, [0.9, 1.1], exact)
end

@testset "regimens at fixed, designed and uncertain times" begin
    doses = [
        Dose(:x, [0, 0.3], 1; every = 1.5, count = 3),
        Dose(:x, (_, p) -> (p.lag, 0.25 + p.lag), 3; every = :gap, count = 2),
    ]
    model = Model(decay; states = (; x = 0), parameters = (:k, :lag), controls = (:gap,), doses)
    problem = stated(model, (k = 0.7, lag = 0.4), [0.2, 0.6, 1.5, 2.2, 4]; controls = (; gap = Control(1, 2)))
    function exact(t, (gap,), (k, lag))
        fixed = sum(bolus(t, k, first + 1.5 * n, 1) for first in (0, 0.3), n in 0:2)
        return fixed + sum(bolus(t, k, first + lag + gap * n, 3) for first in (0, 0.25), n in 0:1)
    end
    check_closed_form(problem, [1.3], exact)
    @test_throws "both every" Dose(:x, 0, 1; count = 2)
    @test_throws "names :gap" Model(decay; states = (; x = 0), parameters = (:k, :lag), doses)
end

@testset "an event that repeats" begin
    refill = Event((_, x, _, p) -> p.low - x.x, (; x = (_, _, u, _) -> u.full))
    model = Model(
        decay;
        states = (; x = (u, _) -> u.full),
        parameters = (:k, :low),
        controls = (:full,),
        events = refill,
    )
    problem = stated(model, (k = 0.9, low = 1), [0.5, 1.3, 2.9, 4]; controls = (; full = Control(2, 3)))
    function exact(t, (full,), (k, low))
        period = log(full / low) / k
        return full * exp(-k * (t - period * floor(Int, t / period)))
    end
    check_closed_form(problem, [2.5], exact)
end

@testset "events act in order, and set off others" begin
    late(t, _, _, _) = t - 1
    events = [
        Event(late, (; x = (_, x, _, _) -> x.x + 1)),
        Event(late, (; x = (_, x, _, _) -> 3 * x.x)),
        Event((_, x, _, _) -> x.x - 5, (; x = (_, x, _, _) -> x.x - 4)),
        Event((t, _, _, _) -> t + 1, (; x = 1); at_start = true),
    ]
    problem = stated(Model(decay; states = (; x = 0), parameters = (:k,), events), (; k = 0), [0, 0.5, 1, 2])
    @test [each.value for each in simulate(problem, Design((;), [(t, :y) for t in problem.times]))] == [1, 1, 2, 2]
end

@testset "a switch is exact where it is stated, and noticed where it is not" begin
    above(_, x, _, p) = x.x - p.mark
    filling(_, _, u, p) = (u.high ? p.slow : 2.0,)
    exact(t, _, (slow, mark)) = 2t < mark ? 2t + zero(mark) : mark + slow * (t - mark / 2)
    parts, prior = (states = (; x = 0), parameters = (:slow, :mark)), (slow = 0.5, mark = 1.5)
    problem = stated(Model(filling; parts..., switches = (; high = above)), prior, [0.5, 1, 3])
    @test_logs Objective(problem, DOptimal())
    check_closed_form(problem, Float64[], exact)
    hidden = Model((t, x, _, p) -> filling(t, x, (; high = x.x > p.mark), p); parts...)
    @test_logs (:warn, r"switches") Objective(stated(hidden, prior, [0.5, 1, 3]), DOptimal())
    sliding = Design((;), [(3, :y)])
    @test_throws "chatters without end" simulate(problem, sliding, (slow = -1, mark = 1.5))
end

@testset "steady states before the start and at Inf" begin
    turnover(_, x, u, p) = [p.made * u.feed - p.k * x.x]
    model = Model(
        turnover;
        states = (; x = 0),
        parameters = (:made, :k),
        controls = (:feed,),
        equilibrate = (; feed = 1),
    )
    problem = stated(model, (made = 2, k = 0.5), [0, 1, Inf]; controls = (; feed = Control(2, 4)))
    exact(t, (feed,), (made, k)) = made / k * (t == Inf ? feed : feed + (1 - feed) * exp(-k * t))
    check_closed_form(problem, [3.0], exact)
    design = Design((; feed = 3), [(Inf, :y)])
    @test round_design(problem, design) == design
    @test_throws "no steady state under equilibrate" simulate(problem, design, (made = 2, k = 0))
end

struct Coin end
Statistics.quantile(::Coin, share) = Int(share > 0.7)

@testset "known parameters, discrete priors, and doses at their limits" begin
    fading(t, x, u, p) = (-p.k * p.c * x.x,)
    sensors, parameters, prior = (; x = Sensor(:x; sigma = 0.1)), (:k, :c), Samples((k = [0.5, 1.5], c = [1.0, 1.0]))
    problem = Problem(Model(fading; states = (; x = 1), parameters); prior, sensors, times = [1, 2], budget = 2)
    @test score(problem, Design((;), [(1, :x), (2, :x)]), DOptimal()) ≈ log(100 * (exp(-2) + 4 * exp(-4))) rtol = 1.0e-5

    doses = [Dose(:x, (u, p) -> p.c - 0.5, 1, :long)]
    model = Model(fading; states = (; x = 0), parameters, controls = (:long,), doses)
    problem = Problem(model; prior, sensors, controls = (; long = Control(0, 1)), times = [2], budget = 1)
    for long in (0, 1.0e-9, 1.0e-5)
        @test only(Objective(problem, DOptimal())([long], ones(1, 1)).d_controls) ≈ 1 / 3 rtol = 1.0e-3
    end
    @test_throws "before the start" simulate(problem, Design((; long = 0), [(2, :x)]), (k = 1, c = 0.4))

    nodes, masses = PyOED.make_nodes(Mixture([(; a = Coin())]), nothing)
    @test only(nodes * masses) ≈ 0.3 atol = 0.01
end
