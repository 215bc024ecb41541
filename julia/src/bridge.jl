"""
The engine as one C function, which pyoed calls with the addresses of its arrays.

A message is a list of 64-bit words. An array is its address and then its sizes, fastest axis
first; indices start at 0. pyoed/engines/julia/marshal.py writes what is read here, in the same order.
"""
module Bridge

using SparseArrays: SparseMatrixCSC
using ..PyOED: PyOED, Batch, Evaluator, Family, FisherKind, FisherSpec, Gradient, Kernel, Kernels
using ..PyOED: LibraryMethod, Noise, NoiseRule, Phase, Program, Route, Solver, StageSpec, System, TiltSpec, Timeline

mutable struct Reader
    next::Ptr{Int64}
end

function integer(reader::Reader)
    reader.next += sizeof(Int64)
    # fatou-ignore discouraged-function: the caller keeps this memory alive during the call
    return unsafe_load(reader.next, 0)
end

number(reader::Reader) = reinterpret(Float64, integer(reader))
flag(reader::Reader) = integer(reader) != 0

"The caller's own memory, which is valid only during the call."
function borrowed(reader::Reader, ::Type{Array{T, N}}) where {T, N}
    address = Ptr{T}(integer(reader))
    # fatou-ignore discouraged-function: the caller keeps this memory alive during the call
    return unsafe_wrap(Array, address, ntuple(_ -> integer(reader), Val(N)))
end

owned(reader::Reader, ::Type{A}) where {A} = copy(borrowed(reader, A))
numbers(reader::Reader) = owned(reader, Vector{Float64})
indices(reader::Reader, ::Type{A} = Vector{Int}) where {A} = borrowed(reader, A) .+ 1
text(reader::Reader) = String(owned(reader, Vector{UInt8}))

"What Python holds handles to. Its calls come one at a time."
const OBJECTS = Dict{Int, Any}()
const LAST_ERROR = Ref("")

object(reader::Reader, ::Type{T}) where {T} = OBJECTS[integer(reader)]::T

"The columns of a table of places. Its entries from `counted` on are counts, and stay as they are."
function places(reader::Reader, ::Val{N}, counted::Int = N + 1) where {N}
    table = borrowed(reader, Matrix{Int32})
    return NTuple{N, Int32}[ntuple(i -> table[i, j] + Int32(i < counted), Val(N)) for j in axes(table, 2)]
end

"The packages of DifferentialEquations.jl that have been loaded, and the routes by the name of their method."
const LIBRARIES = Module[]
const ROUTES = Dict{String, Route}()

function algorithm(name::String)
    library = LIBRARIES[findfirst(each -> isdefined(each, Symbol(name)), LIBRARIES)]
    return Base.invokelatest(getfield(library, Symbol(name)))
end

"Without a name, the lanes. The library takes over from them only while it keeps up a pace that will end in time."
function route(name::String)
    isempty(name) || return Route(; method = LibraryMethod(algorithm(name)))
    names = isempty(LIBRARIES) ? () : ("Tsit5", "Rodas5P")
    return Route(; fallbacks = LibraryMethod[LibraryMethod(algorithm(each), 0) for each in names])
end

function read_system(reader::Reader)
    addresses = borrowed(reader, Vector{Int})
    kernels = Kernels(ntuple(i -> Kernel(addresses[i]), Val(fieldcount(Kernels)))...)
    sizes, floors, counts = numbers(reader), numbers(reader), ntuple(_ -> integer(reader), Val(4))
    solver = Solver(
        integer(reader),
        indices(reader, Vector{Int32}),
        places(reader, Val(3)),
        places(reader, Val(3), 3),
        places(reader, Val(2)),
        indices(reader, Vector{Int32}),
    )
    name = text(reader)
    return System(kernels, sizes, floors, counts..., solver, get!(() -> route(name), ROUTES, name))
end

function read_batch(reader::Reader, take = owned)
    system = read_system(reader)
    timeline = Timeline(
        numbers(reader),
        numbers(reader),
        numbers(reader),
        Phase.(borrowed(reader, Vector{Int})),
        indices(reader, Matrix{Int}),
        owned(reader, Vector{Bool}),
        indices(reader),
        number(reader),
        number(reader),
    )
    return Batch(system, timeline, take(reader, Matrix{Float64}), number(reader))
end

release(reader::Reader) = foreach(handle -> delete!(OBJECTS, handle), borrowed(reader, Vector{Int}))

function propagate(reader::Reader)
    batch, controls = read_batch(reader, borrowed), numbers(reader)
    readings, report = borrowed(reader, Array{Float64, 3}), borrowed(reader, Matrix{Float64})
    return PyOED.propagate!(readings, report, batch, controls)
end

function pullback(reader::Reader)
    batch, controls = read_batch(reader, borrowed), numbers(reader)
    gradient = PyOED.pullback(batch, controls, borrowed(reader, Array{Float64, 3}))
    return copyto!(borrowed(reader, Vector{Float64}), gradient)
end

function stage_evaluator(reader::Reader)
    handle, nodes, masses = integer(reader), read_batch(reader), numbers(reader)
    noise = Noise.(Family.(owned(reader, Vector{Int})), numbers(reader), numbers(reader), numbers(reader))
    sensor = indices(reader)
    rules = map(1:last(sensor)) do d
        NoiseRule(searchsorted(sensor, d), owned(reader, Matrix{Float64}), numbers(reader))
    end
    joint, tilt = flag(reader), flag(reader) ? read_tilt(reader) : nothing
    return OBJECTS[handle] = PyOED.evaluator(StageSpec(nodes, masses, noise, rules, joint, tilt))
end

function read_tilt(reader::Reader)
    centres, centre, offsets = read_batch(reader), indices(reader), owned(reader, Matrix{Float64})
    return TiltSpec(centres, centre, offsets, number(reader), number(reader))
end

function fisher_evaluator(reader::Reader)
    handle = integer(reader)
    spec = FisherSpec(
        read_batch(reader),
        numbers(reader),
        indices(reader),
        owned(reader, Array{Float64, 3}),
        owned(reader, Array{Float64, 3}),
        FisherKind(integer(reader)),
        number(reader),
        number(reader),
    )
    return OBJECTS[handle] = PyOED.evaluator(spec)
end

function evaluate(reader::Reader)
    evaluator, controls, weights = object(reader, Evaluator), numbers(reader), borrowed(reader, Matrix{Float64})
    found = PyOED.evaluate(evaluator, controls, weights, Gradient(flag(reader), flag(reader)))::PyOED.Evaluation
    results = [[found.value, found.effective_size]; found.d_controls; vec(found.d_weights)]
    return copyto!(borrowed(reader, Vector{Float64}), results)
end

"Lines of a name, a kind and a value."
function read_options(reader::Reader)
    options = Dict{String, Any}()
    for line in split(text(reader), '\n'; keepempty = false)
        name, kind, value = String.(split(line, ' '; limit = 3))
        options[name] = kind == "int" ? parse(Int, value) : kind == "float" ? parse(Float64, value) : value
    end
    return options
end

"Python's function, which is given the merit and says whether to go on."
struct Monitor
    address::Ptr{Cvoid}
end

(monitor::Monitor)(merit::Float64) = ccall(monitor.address, Cint, (Cdouble,), merit) != 0

function solve(reader::Reader)
    evaluator = object(reader, Evaluator)
    start, lower, upper, origin, span, bound = ntuple(_ -> numbers(reader), Val(6))
    rows = SparseMatrixCSC(length(start), length(bound), indices(reader), indices(reader), numbers(reader))
    program = Program(start, lower, upper, origin, span, rows, bound, read_options(reader))
    variables, status, iterations = PyOED.solve(evaluator, program, Monitor(integer(reader)))
    copyto!(borrowed(reader, Vector{Float64}), variables)
    return copyto!(borrowed(reader, Vector{Int}), Int[Int(status), iterations])
end

const OPERATIONS = Function[release, propagate, pullback, stage_evaluator, fisher_evaluator, evaluate, solve]

"Run one operation. Gives a null pointer, or the text of what went wrong."
function entry(operation::Int64, message::Ptr{Int64})
    try
        OPERATIONS[operation + 1](Reader(message))
        return Ptr{UInt8}(0)
    catch error
        LAST_ERROR[] = describe(error)
        return pointer(LAST_ERROR[])
    end
end

describe(error::TaskFailedException) = describe(error.task.exception)
describe(error) = String(first(split(sprint(showerror, error), '\n')))

"""
Separated by spaces: the address of `entry`, that of the function by which a thread tells the
collector not to wait for it, and then names and versions. `libraries` are those that hold Tsit5 and Rodas5P, or none.
"""
function greeting(libraries::Vector{Module} = Module[])
    copy!(LIBRARIES, libraries)
    addresses = Int[@cfunction(entry, Ptr{UInt8}, (Int64, Ptr{Int64})), cglobal(:jl_gc_safe_enter)]
    packages = Module[PyOED; PyOED.JuMP; PyOED.Ipopt; libraries]
    versions = ["$(nameof(each)).jl $(pkgversion(each))" for each in packages]
    return join([string.(addresses); "julia $VERSION"; versions], ' ')
end

end
