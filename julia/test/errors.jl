# Bad input is an ArgumentError that names its cause.

with_rate(rate; changes...) = Problem(
    Model(rate; states = (; x = 1), parameters = (:a,));
    prior = (; a = normal(1, 0.1)),
    sensors = (; y = Sensor(:x; sigma = 1)),
    times = 1:3,
    budget = 2,
    changes...,
)

struct Unknown end # it has neither quantiles nor draws

function with_parts(; parts...)
    model = Model(decay; states = (; x = 1), parameters = (:k,), controls = (:v,), parts...)
    return stated(model, (; k = 1), 1:3; controls = (; v = Control(0, 1; intervals = 2)))
end

@testset "$message" for (message, attempt) in [
        "sigma must be above 0" => () -> Sensor(:x; sigma = 0),
        "reversed" => () -> Control(1, 0),
        "alpha must lie" => () -> Tilt(; alpha = 2),
        "must name :a, :b, but names :a, :c" => () -> linear(; prior = (a = 1, c = 2)),
        "For a table, use Samples" => () -> linear(; prior = (a = [1, 2], b = 2)),
        "such as an MvNormal" => () -> linear(; prior = Unknown()),
        "The prior of a must" => () -> linear(; prior = (a = Unknown(), b = 2)),
        "Write DOptimal(), with" => () -> optimize(linear(), DOptimal; starts = 1),
        "Write EIG(), with" => () -> score(linear(), Design((;), []), EIG),
        "A criterion is" => () -> Objective(linear(), "tilt"),
        "negative duration -1" => () -> optimize(with_parts(; doses = Dose(:x, 1, 1, (_, p) -> -p.k)), DOptimal()),
        "t = -1.0, before the start" => () -> optimize(with_parts(; doses = Dose(:x, (_, p) -> -p.k, 1)), DOptimal()),
        "sigma must be a number, got :s" => () -> Sensor(:x; sigma = :s),
        "with the noise by keyword; got Sensor(:x, 0.1)" => () -> Sensor(:x, 0.1),
        "Write Control(low, high; intervals)" => () -> Control(0, 1, 12),
        "intervals must be a whole number" => () -> Control(0, 1; intervals = 2.5),
        "got Tilt(0.5)" => () -> Tilt(0.5),
        "got DOptimal(; average)" => () -> DOptimal(; average = true),
        "draws must be a whole number" => () -> EIG(; draws = "many"),
        "order must be a whole number" => () -> HermiteNodes(2.5),
        "states must be a named tuple" => () -> Model(decay; states = [1.0], parameters = (:k,)),
        "x must be a number" => () -> Model(decay; states = (; x = [1, 2]), parameters = (:k,)),
        "list of names" => () -> Model(decay; states = (; x = 1), parameters = (; k = 1)),
        "function (t, x, u, p) or an ODEProblem" => () -> Model("model.xml"; states = (; x = 1), parameters = (:k,)),
        "equilibrate must be a named tuple" => () -> with_parts(; equilibrate = true),
        "duration must be at least 0" => () -> Dose(:x, 1, 1; duration = -1),
        "Write Dose(state, time, amount" => () -> Dose(:x, 1),
        "with a Model first" => () -> Problem(decay; budget = 1),
        "sensors must be a named tuple" => () -> linear(; sensors = Sensor(:x; sigma = 1)),
        "a vector or a range" => () -> linear(; times = (0, 3)),
        "such as SobolNodes" => () -> linear(; nodes = 64),
        "budget must be a number" => () -> linear(; budget = nothing),
        "The prior must be a named tuple" => () -> linear(; prior = Dict(:a => 1, :b => 2)),
        "A mixture takes a list" => () -> Mixture(normal()),
        "weights must be 1 finite" => () -> Mixture([(; a = 1)], :even),
        "named tuple of vectors first" => () -> Samples(ones(3, 2)),
        "finite vectors of one length" => () -> Samples((; a = [1, missing])),
        "(;) if there are no controls" => () -> Design([(1, :y)]),
        "controls are numbers" => () -> Design((; feed = sin), []),
        "A schedule is a list" => () -> Design((;), nothing),
        "A reading is (time, sensor)" => () -> Design((;), [:y]),
        "seed must be" => () -> optimize(linear(); seed = -1),
        "got optimize(::Model)" => () -> optimize(LINE),
        "result.design" => () -> information_gain(linear(), optimize(linear(), DOptimal(); starts = 1)),
        "Write score(problem, design, criterion)" => () -> score(linear(), Design((;), [])),
        "parameters must be a named tuple" => () -> simulate(linear(), Design((;), []), [1, 2]),
        "weights of size (sensors, times) = (1, 7)" => () -> Objective(linear(), Inst())([], ones(7)),
        "but the states are :x" => () -> linear(; sensors = (; y = Sensor(:z; sigma = 1))),
        "must increase" => () -> linear(; times = [2, 1, 3]),
        "room for readings worth 2" => () -> linear(; min_spacing = 2),
        "prior nodes must lie between 1 and 5000" => () -> linear(; nodes = HermiteNodes(90)),
        "must return 1 numbers" => () -> with_rate((_, _, _, p) -> (p.a, p.a)),
        "no field k" => () -> with_rate((_, _, _, p) -> (p.k,)),
        "must accept any Real" => () -> with_rate((_, _, _, p) -> (Float64(p.a),)),
        "blows up at t = " => () -> optimize(with_rate((_, x, _, p) -> (p.a * x.x^2,))),
        "has no value at t = " => () -> optimize(with_rate((t, _, _, p) -> (sqrt(p.a - t),))),
        "levels, not comparisons" => () -> with_parts(; events = Event((_, x, _, _) -> x.x > 2, (; x = 0))),
        "An event names :z" => () -> with_parts(; events = Event((t, _, _, _) -> t - 1, (; z = 0))),
        "A dose names :much" => () -> with_parts(; doses = Dose(:x, 1, :much)),
        "lies before the start" => () -> with_parts(; doses = Dose(:x, -1, 1)),
        "has several intervals" => () -> with_parts(; doses = Dose(:x, (u, _) -> 2 * u.v, 1)),
        "lies before the start" => () -> score(linear(), Design((;), [(-1, :y)]), Inst()),
        "point guess" => () -> optimize(linear(; prior = (a = 1, b = 2))),
        "singular" => () -> optimize(linear(; budget = 1), DOptimal()),
        "but the sensors are :y" => () -> score(linear(), Design((;), [(1, :z)]), Inst()),
        "past the horizon" => () -> score(linear(), Design((;), [(4, :y)]), Inst()),
        "3 interval(s) but 2" => () -> score(tank(), Design((feed = [0, 1], fill = 1), []), Inst()),
    ]
    thrown = @test_throws ArgumentError attempt()
    @test occursin(message, thrown.value.msg)
end

@test Model(decay; states = (; x = 1), parameters = :k, controls = "v").parameters == (:k,)
@test issetequal(keys(PyOED.USAGES), setdiff(names(PyOED), (:PyOED, :ODEModel, :Result, :InformationGain)))
