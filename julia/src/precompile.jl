# A kernel hides its model's type, so what is compiled here serves every model.

function workload_problem(alg = nothing)
    dynamics(_, x, u, p) = (u.feed - p.rate * x.level,)
    model = Model(dynamics; states = (; level = 1.0), parameters = (:rate,), controls = (:feed,), alg)
    return Problem(
        model;
        prior = Samples((; rate = [0.5, 1.0, 2.0])),
        sensors = (; level = Sensor(:level; sigma = 0.1), rough = Sensor(:level; sigma = 0.1, relative = 0.1)),
        controls = (; feed = Control(0, 1; intervals = 2)),
        times = [0.5, 1.0, 1.5, 2.0],
        budget = 2,
        min_spacing = 0.75,
    )
end

"Run each of the `algorithms` forward and back."
function library_workload(algorithms)
    for alg in algorithms
        problem = workload_problem(alg)
        batch = Batch(problem, problem.plain, [1.0;;], problem.times)
        pullback(batch, [0.5, 0.5], first(propagate(batch, [0.5, 0.5])))
    end
    empty!(WORKSPACES)
    return
end

@compile_workload begin
    let problem = workload_problem()
        for criterion in (Tilt(), Inst(), Linearised(), AOptimal())
            sprint(show, MIME("text/plain"), optimize(problem, criterion; starts = 1))
        end
        sprint(show, optimize(problem, EIG(; draws = 16); starts = 5))
        information_gain(problem, Design((; feed = 1), [(1.0, :level)]); outer = 16, inner = 64)
        batch = Batch(problem, problem.plain, [1.0 1.0e6], problem.times) # the second lane is stiff
        pullback(batch, [0.5, 0.5], first(propagate(batch, [0.5, 0.5])))
    end
    foreach(operation -> precompile(operation, (Bridge.Reader,)), Bridge.OPERATIONS)
    precompile(Bridge.greeting, (Vector{Module},))
    precompile(Bridge.Monitor(C_NULL), (Float64,))
    wait(last(spawn_helper(Job((_, _) -> nothing), Threads.Atomic{Int}(1), 1))) # precompiling has one thread
    empty!(WORKSPACES)                                                          # they hold addresses of this process
end
