# A user's functions as the engine's kernels, which run them lane by lane.

"""
A kernel that calls `task(put, f, t, x, u, p, q, seed)` for each lane. `seed(i)` reads and `put(value, i)` writes.
`Sizes` are those of x, u, p and the modes, and a lane that fails gets NaN in all its `results`.
"""
struct Lanewise{Sizes, Task, F}
    task::Task
    f::F
    results::Int
end

Lanewise(task::Task, f::F, sizes::NTuple{4, Int}, results::Int) where {Task, F} = Lanewise{sizes, Task, F}(
    task,
    f,
    results,
)

fail_lane!(kernel::Lanewise, result::Rows, lane::Int) = foreach(
    i -> setnumber!(result, NaN, i, lane),
    1:(kernel.results),
)

@inline function run_lane!(kernel::Lanewise{Sizes}, lane::Int, t, x, u, p, q, seed, result) where {Sizes}
    at(rows) = @inline i -> number(rows, i, lane)
    @inline put(value, i) = setnumber!(result, Float64(value), i, lane)
    @inline kernel.task(
        put,
        kernel.f,
        at(t)(1),
        ntuple(at(x), Val(Sizes[1])),
        ntuple(at(u), Val(Sizes[2])),
        ntuple(at(p), Val(Sizes[3])),
        Situation(at(q)(1), at(q)(2), ntuple(at(q + 2), Val(Sizes[4]))),
        at(seed),
    )
    return
end

"The loop has no branch of its own, so that the compiler can turn a simple model into vector instructions."
@noinline function run_lanes!(kernel::Lanewise, lanes::UnitRange{Int}, t, x, u, p, q, seed, result)
    @simd for lane in lanes
        run_lane!(kernel, lane, t, x, u, p, q, seed, result)
    end
end

"False if a lane leaves a function's domain."
@inline function attempt_lanes!(kernel::Lanewise, lanes::UnitRange{Int}, rows::Vararg{Rows, 7})
    try
        run_lanes!(kernel, lanes, rows...)
        return true
    catch error
        error isa DomainError || rethrow()
        return false
    end
end

# A trial step may leave a function's domain. That lane then gets NaN, and the step is shortened.
# A lane that has failed is not run again, since an exception is slow.
function (kernel::Lanewise{Sizes})(t, x, u, p, q, seed, result) where {Sizes}
    failed = Chosen(false)
    for i in 1:Sizes[1]
        failed |= differ(x[i], x[i])
    end
    !any(failed) && attempt_lanes!(kernel, 1:LANES, t, x, u, p, q, seed, result) && return nothing
    for lane in 1:LANES
        done = !failed[lane] && attempt_lanes!(kernel, lane:lane, t, x, u, p, q, seed, result)
        done || fail_lane!(kernel, result, lane)
    end
    return nothing
end

"A kernel that is compiled when it is first called, which many never are."
struct Deferred
    kernel::Any
end

(deferred::Deferred)(arguments::Vararg{Rows, 7}) = (Base.invokelatest(deferred.kernel, arguments...); nothing)

@inline function put_all(put::P, values::NTuple{N, Any}, before::Int = 0) where {P, N}
    numbers = map(Float64, values)
    return ntuple(i -> (put(numbers[i], before + i); nothing), Val(N))
end

@inline put_value(put::P, f::F, t, x, u, p, q, _) where {P, F} = put_all(put, f(t, x, u, p, q))
@inline put_adjoint(put::P, f::F, t, x, u, p, q, seed) where {P, F} = put_all(put, pulled(f, t, x, u, p, q, seed))
@inline put_watch(put::P, f::F, t, x, u, p, q, seed) where {P, F} = put_all(put, watch(f, t, x, u, p, q, seed))

@inline function put_jump(put::P, jump::F, t, x, u, p, q, _) where {P, F}
    (; endless, modes) = decision(jump.dynamics, t, x, u, p, q)
    return put_all(put, (endless, modes..., jump(t, x, u, p, q)...))
end

@inline function put_jump_adjoint(put::P, jump::F, t, x, u, p, q, seed) where {P, F}
    return put_all(put, jump_pulled(jump, t, x, u, p, q, seed))
end

@inline function put_curvature(put::P, f::F, t, x::NTuple{N}, u, p, q, seed) where {P, F, N}
    stage, lead, h = ntuple(i -> seed(N + i), Val(N)), seed(2N + 1), seed(2N + 2)
    bend(t, x, u, p, q) = map((a, b) -> a + lead * b, moved(f, t, x, stage, u, p, q), trend(f, t, h, x, u, p, q))
    return put_all(put, pulled(bend, t, x, u, p, q, seed))
end

"Puts the radius, minus the Jacobian's first `Count` columns one after the other, and the trend."
struct PutJacobian{Count} end

@inline function (::PutJacobian{Count})(put::P, f::F, t, x::NTuple{N}, u, p, q, seed) where {Count, P, F, N}
    column(j) = map(-, moved(f, t, x, ntuple(i -> Float64(i == j), Val(N)), u, p, q))
    columns = Count <= 10 ? ntuple(column, Val(Count)) : map(column, 1:Count) # a long tuple is slow to compile
    for j in 1:Count
        put_all(put, map(entry -> isfinite(entry) ? entry : 0.0, columns[j]), 1 + (j - 1) * N)
    end
    put(sqrt(sum(abs(columns[i][j] * columns[j][i]) for i in 1:Count, j in 1:Count)), 1)
    return put_all(put, trend(f, t, seed(1), x, u, p, q), 1 + Count * N)
end

"The solver for a dense Jacobian of `count` states, with a direction if `states` are twice as many."
function dense_solver(count::Int, states::Int)
    at(i, j) = 1 + (j - 1) * states + i
    steps, sweeps, terms = NTuple{3, Int32}[], NTuple{3, Int32}[], NTuple{2, Int32}[]
    for k in 1:count
        rest = (k + 1):count
        push!(steps, (at(k, k), 0, 0))
        append!(
            steps,
            ((at(i, k), 0, at(k, k)) for i in rest),
            ((at(i, j), at(i, k), at(k, j)) for i in rest, j in rest)
        )
    end
    for before in 0:count:(states - 1)
        for i in 1:count
            append!(terms, (at(i, j), before + j) for j in 1:(i - 1))
            append!(terms, (at(before + i, j), j) for j in 1:before)
            push!(sweeps, (before + i, 0, length(terms)))
        end
        for i in count:-1:1
            append!(terms, (at(i, j), before + j) for j in (i + 1):count)
            push!(sweeps, (before + i, at(i, i), length(terms)))
        end
    end
    trends = at.(1:states, count + 1)
    return Solver(last(trends), at.(1:count, 1:count), steps, sweeps, terms, trends)
end

"""
`counts` are those of x, u, p, the modes and the outputs.
With more states than `sizes`, `jump` is a `TangentJump` and `output` a `Tangent`.
"""
function System(jump, output, counts::NTuple{5, Int}, sizes::Vector{Float64}, floors::Vector{Float64}, route::Route)
    rate, (states, inputs, parameters, modes, outputs) = rate_of(jump), counts
    solver, copies = dense_solver(length(sizes), states), states ÷ length(sizes)
    eager(task, f, results) = Kernel(C_NULL, Wrapped(Lanewise(task, f, counts[1:4], results)))
    deferred(task, f, results) = Kernel(C_NULL, Wrapped(Deferred(Lanewise(task, f, counts[1:4], results))))
    jacobian = deferred(PutJacobian{length(sizes)}(), rate, solver.size)
    base = (length(sizes), inputs, parameters ÷ copies, modes)
    kernels = Kernels(
        eager(put_value, rate, states),
        deferred(put_jump, jump, 1 + modes + states),
        eager(put_value, output, outputs),
        modes > 0 ? Kernel(C_NULL, Wrapped(Lanewise(put_watch, jump.dynamics, base, 2 + 2 * modes))) : Kernel(0),
        jacobian,
        jacobian,
        Kernel(0),
        (inputs > 0 ? eager : deferred)(put_adjoint, rate, states + inputs),
        deferred(put_jump_adjoint, jump, states + inputs),
        deferred(put_adjoint, output, states + inputs),
        deferred(put_curvature, rate, states + inputs),
    )
    return System(kernels, sizes, floors, copies - 1, modes, 2 * modes, outputs, solver, route)
end
