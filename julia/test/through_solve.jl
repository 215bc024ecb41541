# ODEProblems that the lanes cannot take, against differences of the user's own `solve`.

"The Fisher matrix of readings `path(point)` with the noise `sigma`."
function differenced_fisher(path, point, sigma)
    slopes = stack(eachindex(point)) do j
        step = 1.0e-4 * point[j] * (eachindex(point) .== j)
        (path(point + step) - path(point - step)) / (2 * step[j] * sigma)
    end
    return slopes' * slopes
end

"Hold a design's D- and A-criteria, which settle a Fisher matrix's eigenvalues, to those of `fisher`."
function test_fisher(problem, design, fisher)
    @test score(problem, design, DOptimal()) ≈ logdet(fisher) atol = 1.0e-4
    @test score(problem, design, AOptimal()) ≈ tr(inv(fisher)) rtol = 1.0e-4
end

reading_times(design) = [each.time for each in design.schedule]
tightly(ode, alg, times; more...) = solve(ode, alg; reltol = 1.0e-12, abstol = 1.0e-14, more...)(times; idxs = 2).u

function absorbed!(dx, x, p, _)
    dx[1] = -p[1] * x[1]
    dx[2] = p[1] * x[1] - p[2] * x[2]
    return
end

@testset "callbacks" begin
    dose = DiscreteCallback((_, t, _) -> t == 2, integrator -> integrator.u[1] += integrator.p[3])
    induced = ContinuousCallback((x, _, _) -> x[2] - 0.4, integrator -> integrator.p[2] *= 1.5, nothing)
    ode(p) = ODEProblem(absorbed!, [1.0, 0.0], (0.0, 6.0), p; callback = CallbackSet(dose, induced), tstops = [2.0])
    given = ode([1.0, 1.0, 0.0])
    model = Model(given; states = (:gut, :x), parameters = (:ka, :ke), controls = :dose)
    @test occursin("through solve, for its callback", repr(model))
    problem = Problem(
        model;
        prior = (ka = 1.5, ke = 0.3),
        sensors = (; y = Sensor(:x; sigma = 0.1)),
        controls = (; dose = Control(0.5, 2)),
        times = 0.25:0.25:6,
        budget = 3,
    )
    (; design) = optimize(problem, DOptimal(); starts = 2)
    fisher(amount, times) = differenced_fisher(p -> tightly(ode([p; amount]), Tsit5(), times), [1.5, 0.3], 0.1)
    @test only(design.controls.dose) ≈ 2 atol = 1.0e-3
    test_fisher(problem, design, fisher(only(design.controls.dose), reading_times(design)))
    slope = (logdet(fisher(1.01, problem.times)) - logdet(fisher(0.99, problem.times))) / 0.02
    @test only(Objective(problem, DOptimal())([1.0], ones(1, 24)).d_controls) ≈ slope rtol = 1.0e-2
    @test given.p == [1, 1, 0]
end

function robertson!(dx, x, p, _)
    dx[1] = -p[1] * x[1] + p[2] * x[2] * x[3]
    dx[3] = p[1] * x[1] - p[2] * x[2] * x[3] - 3.0e7 * x[3]^2
    dx[2] = x[1] + x[2] + x[3] - 1
    return
end

@testset "a mass matrix" begin
    f = ODEFunction(robertson!; mass_matrix = [1.0 0 0; 0 0 0; 0 0 1])
    ode(p, guess = 0.0) = ODEProblem(f, [1.0, guess, 0.0], (0.0, 1000.0), p)
    model = Model(ode([1.0, 1.0], 0.3); states = (:a, :c, :b), parameters = (:k1, :k3))
    sensors, times = (; y = Sensor(:c; sigma = 0.01)), 10 .^ (-1:0.5:3)
    problem = Problem(model; prior = (k1 = 0.04, k3 = 1.0e4), sensors, times, budget = 3)
    (; design) = optimize(problem, DOptimal(); starts = 1)
    path(p) = tightly(ode(p), Rodas5P(), reading_times(design); tstops = times)
    test_fisher(problem, design, differenced_fisher(path, [0.04, 1.0e4], 0.01))
end

@testset "an algebraic state follows a change of the control" begin
    f = ODEFunction((x, p, _) -> [x[2] - p[1] * x[1], x[2]^3 - p[2]]; mass_matrix = [1.0 0; 0 0])
    model = Model(ODEProblem(f, [0.0, 0.7], (0.0, 2.0), [1.0, 1.0]); states = (:x, :z), parameters = :k, controls = :v)
    problem = stated(model, (; k = 0.5), [2]; controls = (; v = Control(1, 8; intervals = 2)))
    exact = 2 * (1 - exp(-0.5)) * (exp(-0.5) + 2)
    @test only(simulate(problem, Design((; v = [1, 8]), [(2, :y)]))).value ≈ exact rtol = 1.0e-5
end

struct Rates{T}
    k::T
    inflow::T
    label::String
end

mutable struct PlainRates
    k::Float64
    inflow::Float64
    label::String
end

@testset "a $(nameof(typeof(p))) for p" for p in (Rates(9.0, 2.0, "tank"), PlainRates(9.0, 2.0, "tank"))
    ode = ODEProblem((x, p, _) -> p.inflow .- p.k .* x, Float32[1], (0.0, 2.0), p)
    model = Model(ode; states = :x, parameters = :k)
    @test occursin("through solve", repr(model)) == (p isa PlainRates)
    exact(k) = 2 / k + (1 - 2 / k) * exp(-2 * k)
    @test score(stated(model, (; k = 0.5), [2]), Design((;), [(2, :y)]), DOptimal()) ≈
        log(Forward.derivative(exact, 0.5)^2) atol = 1.0e-5
    @test p.k == 9
end

@testset "no setting is dropped" begin
    decaying(; settings...) = ODEProblem((x, p, _) -> -p .* x, [1.0], (0.0, 2.0), 3.0; settings...)
    built(ode; more...) = stated(Model(ode; states = :x, parameters = :k, more...), (; k = 3), [2])
    reading(problem) = only(simulate(problem, Design((;), [(2, :y)]))).value
    coarse = decaying(; adaptive = false, dt = 0.5)
    @test reading(built(coarse)) ≈ solve(coarse, Tsit5()).u[end][1]
    @test !isapprox(reading(built(coarse)), exp(-6); rtol = 1.0e-3)
    kick = DiscreteCallback((_, t, _) -> t == 1, integrator -> integrator.u[1] += 1)
    for problem in (
            built(decaying(); callback = kick, tstops = [1.0]),
            built(decaying(; callback = kick, tstops = (_, _) -> [1.0])),
            built(solve(decaying(; callback = kick, tstops = [1.0]), Tsit5()).prob),
        )
        @test reading(problem) ≈ exp(-6) + exp(-3) rtol = 1.0e-6
    end
    ending = ContinuousCallback((x, _, _) -> x[1] - 0.5, terminate!)
    @test_throws "A callback terminates the solve at t = 0.231" reading(built(decaying(; callback = ending)))
    @test_throws "the Model's doses cannot act" built(decaying(; callback = kick); doses = Dose(:x, 1, 1))
    noisy = DiscreteCallback(Returns(true), integrator -> integrator.u[1] += 1.0e-3 * rand())
    @test_throws "draws random numbers" built(decaying(; callback = noisy))
end

@testset "a callback that depends on the times that are read" begin
    ode = ODEProblem((x, p, _) -> -p .* x, [1.0], (0.0, 2.0), 3.0)
    built(; more...) = stated(Model(ode; states = :x, parameters = :k, more...), (; k = 3), [0.7, 2])
    kick(when) = DiscreteCallback(when, integrator -> integrator.u[1] += 1)
    timed, refill = kick((_, t, _) -> t == 0.7), kick((x, _, _) -> x[1] < 0.5)
    @test_logs (:warn, r"From t = 0.7.* depends on where its steps end") built(; callback = timed)
    @test_logs (:warn, r"depends on where its steps end") built(; callback = refill)
    @test_logs built(; callback = timed, tstops = [0.7])
    @test_logs built(; callback = ContinuousCallback((x, _, _) -> x[1] - 0.5, integrator -> integrator.u[1] += 1))
end
