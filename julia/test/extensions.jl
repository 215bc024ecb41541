# ODEProblems, solvers, joint priors and tables.

const EXTRAS = ("Distributions", "OrdinaryDiffEqRosenbrock", "OrdinaryDiffEqTsit5", "SciMLBase", "Tables")

if any(name -> Base.find_package(name) === nothing, EXTRAS)
    @info "The extensions are skipped: this project lacks their packages. Pkg.test has them."
else
    import Tables
    using Distributions: Dirichlet, MvLogNormal, MvNormal
    using OrdinaryDiffEqRosenbrock: Rodas5P
    using OrdinaryDiffEqTsit5: Tsit5
    using SciMLBase: CallbackSet, ContinuousCallback, DiscreteCallback, ODEFunction, ODEProblem, solve, terminate!

    include("solvers.jl")
    include("through_solve.jl")

    hunted(x, (a, death, b, fishing), t) = [x[1] * (1 - a * x[2] - fishing), x[2] * (b * x[1] - death) + sin(t) / 10]
    hunted!(dx, x, p, t) = (dx .= hunted(x, p, t); nothing)

    @testset "an ODEProblem agrees with Tsit5" begin
        start, span, times = [0.5, 0.7], (1.0, 6.0), [1, 2.5, 6]
        truth(a) = solve(
            ODEProblem(hunted!, start, span, [a, 0.9, 2, 0.3]),
            Tsit5();
            reltol = 1.0e-11,
            abstol = 1.0e-12,
            saveat = times,
        )[1, :]
        for (ode, parameters, controls) in (
                (ODEProblem(hunted!, start, span, [0, 0.9, 2, 0]), (; a = 1), (; fishing = 4)),
                (ODEProblem(hunted, start, span, (a = 0, death = 0.9, b = 2, fishing = 0)), (:a,), (:fishing,)),
            )
            model = Model(ode; states = (:x, :predator), parameters, controls)
            problem = stated(model, (; a = 1.5), times; controls = (; fishing = Control(0, 1)))
            design = Design((; fishing = 0.3), [(time, :y) for time in times])
            @test [each.value for each in simulate(problem, design)] ≈ truth(1.5) rtol = 1.0e-7
            @test score(problem, design, DOptimal()) ≈
                log(sum(abs2, (truth(1.5001) - truth(1.4999)) / 2.0e-4)) atol = 1.0e-4
        end
    end

    @testset "other shapes of p, and what is refused" begin
        rate(model, u, p) = model.dynamics(0.0, (; x = 2.0), u, p)
        line(x, p, _) = p[1] * x .+ p[end]
        @test rate(Model(ODEProblem(line, 1.0, (0, 1), 9.0); states = [:x], parameters = [:k]), (;), (; k = 3)) == (9,)
        ordered = Model(ODEProblem(line, 1.0, (0, 1), (0, 0)); states = (; x = 5), parameters = [:k], controls = [:c])
        @test rate(ordered, (; c = 1), (; k = 3)) == (7,) && ordered.states == (; x = 5)
        built(f, p; more...) = Model(ODEProblem(f, [1.0], (0, 1), p; more...); states = (:x,), parameters = (:k,))
        @test_throws r"length 2, but .* name 1: .* give each name its place" built(line, [1.0, 2.0])
        @test_throws "p is a Dict" built(line, Dict(:k => 1.0))
        @test_throws "no entry :k" built(line, (; rate = 1.0))
        @test_throws "backward" Model(ODEProblem(line, 1.0, (1, 0), 9.0); states = [:x], parameters = [:k])
        @test_throws "keyword tsops is not one of" built(line, 1.0; tsops = [0.5])
        @test_throws "dtmax must be above 0" built(line, 1.0; dtmax = 0)
        @test_throws "more than 1000000 steps" stated(built(line, 1.0; dtmax = 1.0e-9), (; k = 1), [1])
        @test_throws "steady state" stated(built(line, 1.0; dtmax = 0.1), (; k = -1), [1, Inf])
        @test built(line, 1.0; callback = CallbackSet(), adaptive = true, saveat = 0.1, abstol = 1.0e-9).rtol == 1.0e-6
        precise, sensors = built(line, 1.0; reltol = 1.0e-9), (; y = Sensor(:x; sigma = 1))
        @test Problem(precise; prior = (; k = 1), sensors, times = [1], budget = 1).rtol == 1.0e-9
    end

    pulsed!(dx, x, p, t) = (dx[1] = -p[1] * x[1] + (5.3 <= t < 5.31 ? 100 * p[2] : 0); nothing)

    @testset "a brief pulse is seen with $settings" for settings in (
            (; tstops = [5.3, 5.31]),
            (; d_discontinuities = (5.31, 5.3, -1, 40)),
            (tstops = 5.3, d_discontinuities = [5.31]),
            (; dtmax = 0.005),
        ), start in (0.0, 1.0)

        ode = ODEProblem(pulsed!, [start], (0.0, 8.0), [0.0, 0.0]; settings...)
        model = Model(ode; states = (:x,), parameters = (:k,), controls = (:v,))
        problem = stated(model, (; k = 0.1), [8]; controls = (; v = Control(0, 2)))
        exact(k, v) = start * exp(-8 * k) + 100 * v / k * (exp(-k * (8 - 5.31)) - exp(-k * (8 - 5.3)))
        log_information(v) = log(Forward.derivative(k -> exact(k, v), 0.1)^2)
        @test only(simulate(problem, Design((; v = 1), [(8, :y)]))).value ≈ exact(0.1, 1) rtol = 1.0e-6
        found = Objective(problem, DOptimal())([1], ones(1, 1))
        @test found.value ≈ log_information(1) atol = 1.0e-5
        @test only(found.d_controls) ≈ Forward.derivative(log_information, 1) rtol = 1.0e-5
    end

    @testset "u0 as a function, and the problem of a solution" begin
        decay!(dx, x, p, _) = (dx .= -p[1] .* x; nothing)
        ode = ODEProblem(decay!, (p, t0) -> [p[2] / p[1] + t0], (1.0, 3.0), [1.0, 4.0])
        solved = solve(ODEProblem(decay!, [5.0], (1.0, 3.0), [1.0, 4.0]), Tsit5()).prob
        for (given, exact) in ((ode, k -> (4 / k + 1) * exp(-2 * k)), (solved, k -> 5 * exp(-2 * k)))
            problem = stated(Model(given; states = (:x,), parameters = (; k = 1)), (; k = 0.5), [3])
            design = Design((;), [(3, :y)])
            @test only(simulate(problem, design)).value ≈ exact(0.5) rtol = 1.0e-7
            @test score(problem, design, DOptimal()) ≈ log(Forward.derivative(exact, 0.5)^2) atol = 1.0e-6
        end
    end

    @testset "joint priors" begin
        covariance, times = [1.0 0.6; 0.6 0.5], [1.0, 2.5]
        problem, design = linear(; prior = MvNormal([0.5, -1], covariance)), Design((;), [(t, :y) for t in times])
        exact = logdet(I + covariance * linear_fisher(times)) / 2
        @test score(problem, design, Linearised()) ≈ exact rtol = 1.0e-6
        @test information_gain(problem, design).value ≈ exact atol = 0.02
        skewed = linear(; prior = MvLogNormal([0.5, -1], covariance))
        centred = log.(skewed.nodes) .- [0.5, -1]
        @test centred * (skewed.masses .* centred') ≈ covariance rtol = 1.0e-8
        shares = linear(; prior = Dirichlet([2.0, 6.0]))
        @test shares.nodes * shares.masses ≈ [0.25, 0.75] atol = 0.03
        @test_throws "has 3 entries" linear(; prior = Dirichlet(3, 1.0))
    end

    @testset "beside JuMP" begin
        both = "using PyOED, PyOED.JuMP; ODEModel((t, x, u, p) -> (-p.k * x.y,); states = (; y = 1), parameters = :k)"
        @test include_string(Module(), both) isa PyOED.Model
        @test intersect(names(PyOED), names(PyOED.JuMP)) == [:Model]
    end

    @testset "schedules as tables" begin
        design = Design((;), [(0.5, :y), (Inf, :z, 0.25)])
        @test Tables.columntable(design) == (time = [0.5, Inf], sensor = [:y, :z], weight = [1, 0.25])
        @test Design((;), design) == Design((;), Tables.dictrowtable(design)) == design
        @test Design((;), Tables.table(["y" 1 0.5; "z" 0.25 Inf]; header = [:Sensor, :weights, :time])) == design
        @test Design((;), [(sensor = :y, time = 1)]) ==
            Design((;), (time = [1], sensor = ["y"])) ==
            Design((;), [[1, :y]])
        @test_throws "needs the columns" Design((;), (t = [1], sensor = [:y]))
        @test_throws "A reading is" Design((;), (time = [missing], sensor = [:y]))
    end
end
