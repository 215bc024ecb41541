# Sharing tasks among threads. Each task writes to places of its own, so no result depends on
# the number of threads or on who took what.

"Memory that one thread uses for one job, and that later jobs use again."
struct Workspace
    memory::Vector{Float64}
    live::Vector{Int}
    trail::Trail
    lane::Lane
end

Workspace() = Workspace(Float64[], Int[], Trail(), Lane())

const WORKSPACES = Workspace[]
const WORKSPACES_LOCK = Threads.SpinLock()
const KEPT_NUMBERS = 2^23 # a workspace that grew larger is not kept
const PATIENCE = 20_000   # looks at a busy helper before sleeping on it

const Job = FunctionWrapper{Nothing, Tuple{Workspace, Int}}

function serve(job::Job, next::Threads.Atomic{Int}, count::Int)
    task = Threads.atomic_add!(next, 1)
    task > count && return
    space = @lock WORKSPACES_LOCK (isempty(WORKSPACES) ? Workspace() : pop!(WORKSPACES))
    GC.@preserve space while task <= count
        job(space, task)
        task = Threads.atomic_add!(next, 1)
    end
    if length(space.memory) + length(space.trail.memory) <= KEPT_NUMBERS
        @lock WORKSPACES_LOCK push!(WORKSPACES, space)
    end
    return
end

"""
    together(work, count, threads = count)

Call `work(workspace, i)` for `i` in `1:count` on at most `threads` threads, this one among them.
A helper that has not woken when the work is done is not waited for.
"""
together(work, count::Int, threads::Int = count) = together(Job(work), count, threads)

function together(job::Job, count::Int, threads::Int)
    next = Threads.Atomic{Int}(1)
    helpers = [spawn_helper(job, next, count) for _ in 2:min(threads, count, Threads.nthreads())]
    try
        serve(job, next, count)
    finally
        next[] = count + 1
        started = [task for (taken, task) in helpers if Threads.atomic_xchg!(taken, 1) == 1]
        foreach(outlast, started)
        foreach(wait, started) # this throws what a helper threw
    end
    return
end

"A flag, and a task that serves unless that flag is taken before it wakes."
function spawn_helper(job::Job, next::Threads.Atomic{Int}, count::Int)
    taken = Threads.Atomic{Int}(0)
    task = Threads.@spawn Threads.atomic_xchg!(taken, 1) == 0 && serve(job, next, count)
    return taken, task
end

function outlast(task::Task)
    for _ in 1:PATIENCE
        istaskdone(task) && return
        GC.safepoint()
        ccall(:jl_cpu_pause, Cvoid, ())
    end
    try
        wait(task)
    catch error
        error isa TaskFailedException || rethrow()
    end
    return
end
