# Priors, and the rules that turn them into weighted nodes.

const MOST_NODES = 5000
const EXACT_SAMPLES = 512 # a table of up to this many samples is used as the nodes as it is
const JOINT_PRIORS = "For a table, use Samples. A joint distribution, such as an MvNormal, must be the whole prior."

is_marginal(::Real) = true
is_marginal(::Union{AbstractArray, Tuple, NamedTuple}) = false

function is_marginal(distribution)
    try
        return quantile(distribution, 0.5) isa Real
    catch error
        error isa InterruptException && rethrow()
        return false
    end
end

"""
    Mixture(priors, weights = nothing)

A mixture, by default with equal weights. Each of `priors` is a named tuple with an entry for each
parameter: a number, or anything with a `quantile` method, such as those of Distributions.jl.
A lone named tuple is a prior too.
"""
struct Mixture
    components::Vector{NamedTuple}
    masses::Vector{Float64}
    function Mixture(priors, weights = nothing)
        applicable(iterate, priors) && !isempty(priors) && all(prior -> prior isa NamedTuple, priors) ||
            refuse("A mixture takes a list of named tuples, such as [(; a = Normal()), (; a = 2)].")
        for prior in priors, (name, marginal) in pairs(prior)
            is_marginal(marginal) ||
                refuse("The prior of $name must be a number or a distribution of one number. $JOINT_PRIORS")
        end
        return new(collect(NamedTuple, priors), checked_masses("The weights", weights, length(priors)))
    end
end

"""
    Samples(columns, weights = nothing)

A prior on the rows of a named tuple of vectors, one for each parameter. Up to 512 rows are used
as the nodes exactly as they are; more are thinned to 128.
"""
struct Samples
    columns::NamedTuple
    masses::Vector{Float64}
    function Samples(columns::NamedTuple, weights = nothing)
        lengths = all(is_numbers, columns) ? unique(map(length, values(columns))) : Int[]
        length(lengths) == 1 && only(lengths) > 0 && all(column -> all(isfinite, column), columns) ||
            refuse("Samples are a named tuple of finite vectors of one length.")
        return new(columns, checked_masses("The weights", weights, only(lengths)))
    end
end

const Prior = Union{Mixture, Samples, Joint}

"The prior with its parameters in the order of `names`."
reordered(prior::NamedTuple, names) = reordered(Mixture([prior]), names)
reordered(prior::Joint, names) = Joint(prior.distribution, names)
reordered(other, names) = Joint(other, names)

function reordered(prior::Mixture, names)
    foreach(part -> match_names("The prior", keys(part), names), prior.components)
    return Mixture(map(part -> part[names], prior.components), prior.masses)
end

function reordered(prior::Samples, names)
    match_names("The prior", keys(prior.columns), names)
    return Samples(prior.columns[names], prior.masses)
end

pick(ends::Vector{Float64}, share::Float64) = min(searchsortedfirst(ends, share), length(ends))

marginal_value(value::Real, _) = Float64(value)
marginal_value(distribution, share) = Float64(quantile(distribution, clamp(share, 1.0e-300, 1 - eps())))

"Parameters (parameters, count) from points of the unit cube (parameters + 1, count)."
function transform(prior::Mixture, cube::Matrix{Float64})
    ends, nodes = cumsum(prior.masses), cube[1:(end - 1), :]
    labels = [pick(ends, share) for share in cube[end, :]]
    for (label, part) in enumerate(prior.components), (j, marginal) in enumerate(part)
        own = view(nodes, j, labels .== label)
        own .= marginal_value.(Ref(marginal), own)
    end
    return nodes
end

function transform(prior::Samples, cube::Matrix{Float64})
    rows = pick.(Ref(cumsum(prior.masses)), cube[1, :])
    return Float64[column[row] for column in collect(prior.columns), row in rows]
end

dimension(prior::Mixture) = length(first(prior.components))
dimension(prior::Samples) = length(prior.columns)

"The first `count` Sobol points, at the centres of their cells and then moved by `shift`."
function sobol_cube(shift::Vector{Float64}, count::Int)
    sequence, cube = SobolSeq(length(shift)), zeros(length(shift), count)
    foreach(k -> next!(sequence, view(cube, :, k)), 2:count)
    return mod.(cube .+ (0.5 / nextpow(2, count)) .+ shift, 1)
end

"Randomised quasi-Monte Carlo draws (parameters, count)."
function draw(prior::Prior, count::Int, rng::AbstractRNG)
    return transform(prior, sobol_cube(rand(rng, dimension(prior) + 1), count))
end

"""
An order of the `nodes` (parameters, count) in which each block of lanes holds neighbours, by halving along each
parameter in turn. Neighbours take like steps, and a block costs as much as its slowest lane.
"""
function neighbourly_order(nodes::Matrix{Float64})
    order, varied = collect(axes(nodes, 2)), findall(!allequal, eachrow(nodes))
    parts = [(1:length(order), 1)]
    while !isempty(parts) && !isempty(varied)
        part, depth = pop!(parts)
        length(part) > LANES || continue
        row, half = varied[mod1(depth, length(varied))], LANES * (cld(length(part), LANES) ÷ 2)
        partialsort!(view(order, part), half; by = j -> nodes[row, j])
        push!(parts, (part[1:half], depth + 1), (part[(half + 1):end], depth + 1))
    end
    return order
end

"""
    HermiteNodes(order)

A Gauss-Hermite tensor rule with `order` nodes for each uncertain parameter, in each component.
"""
struct HermiteNodes
    order::Int
    HermiteNodes(order) = new(check_count("The order", order, 100))
end

"""
    SobolNodes(count)

`count` Sobol points, best a power of two.
"""
struct SobolNodes
    count::Int
    SobolNodes(count) = new(check_count("The number of prior nodes", count, MOST_NODES))
end

"The nodes and masses of the Gauss rule for a standard normal, by the method of Golub and Welsch."
function hermite_rule(order::Int)
    nodes, vectors = eigen(SymTridiagonal(zeros(order), sqrt.(1.0:(order - 1))))
    return (nodes .- reverse(nodes)) ./ 2, vectors[1, :].^2
end

uncertain_count(part::NamedTuple) = count(marginal -> !(marginal isa Real), part)

"Nodes (parameters, count) and their masses. `nothing` is the rule that suits the prior."
function make_nodes(prior::Mixture, ::Nothing)
    size = maximum(uncertain_count, prior.components)
    size > 3 && return make_nodes(prior, SobolNodes(128))
    orders = (1, 24, length(prior.components) == 1 ? 6 : 5, 4)
    nodes, masses = make_nodes(prior, HermiteNodes(orders[size + 1]))
    # A Gauss rule needs a smooth quantile function, which a discrete or a split distribution lacks.
    fine, _ = make_nodes(prior, SobolNodes(2048))
    off = abs.(nodes * masses - mean(fine; dims = 2)) .> 0.02 .* std(fine; dims = 2) .+ 1.0e-9 .* abs.(nodes * masses)
    return any(off) ? make_nodes(prior, SobolNodes(128)) : (nodes, masses)
end

function make_nodes(prior::Samples, ::Nothing)
    length(prior.masses) > EXACT_SAMPLES && return make_nodes(prior, SobolNodes(128))
    rows = findall(>(0), prior.masses)
    return Float64[column[row] for column in collect(prior.columns), row in rows], prior.masses[rows]
end

function make_nodes(prior::Prior, rule::SobolNodes)
    cube = sobol_cube(zeros(dimension(prior) + 1), rule.count)
    return transform(prior, cube), fill(1 / rule.count, rule.count)
end

make_nodes(::Samples, ::HermiteNodes) = refuse("HermiteNodes need distributions. Use SobolNodes.")

function make_nodes(prior::Mixture, rule::HermiteNodes)
    total = sum(part -> Float64(rule.order)^uncertain_count(part), prior.components)
    check_count("The number of prior nodes", total, MOST_NODES)
    normals, shares = hermite_rule(rule.order)
    cube, nodes, masses = erfc.(-normals ./ sqrt(2)) ./ 2, Vector{Float64}[], Float64[]
    for (part, mass) in zip(prior.components, prior.masses)
        axes = [each isa Real ? [(each, 1.0)] : zip(marginal_value.(Ref(each), cube), shares) for each in part]
        for node in Iterators.product(axes...)
            push!(nodes, collect(Float64, map(first, node)))
            push!(masses, mass * prod(last, node))
        end
    end
    return reduce(hcat, nodes), masses
end

function make_nodes(prior::Joint, ::Nothing)
    has_transform(prior) || return make_nodes(prior, SobolNodes(JOINT_NODES))
    return make_nodes(prior, dimension(prior) > 3 ? SobolNodes(128) : HermiteNodes((24, 6, 4)[dimension(prior)]))
end

function make_nodes(prior::Joint, rule::HermiteNodes)
    has_transform(prior) || refuse("HermiteNodes need an MvNormal or an MvLogNormal. Use SobolNodes.")
    check_count("The number of prior nodes", Float64(rule.order)^dimension(prior), MOST_NODES)
    normals, shares = hermite_rule(rule.order)
    places = stack(vec(collect(Iterators.product(fill(1:(rule.order), dimension(prior))...))))
    cube = [erfc.(-normals[places] ./ sqrt(2)) ./ 2; zeros(1, size(places, 2))]
    return transform(prior, cube), vec(prod(shares[places]; dims = 1))
end
