"Compiles the two methods that pyoed installs ahead of their use. A stepper hides its model, so that serves all."
module PyOEDOrdinaryDiffEqExt

using OrdinaryDiffEqRosenbrock: Rodas5P
using OrdinaryDiffEqTsit5: Tsit5
using PrecompileTools: PrecompileTools, @compile_workload
using PyOED: PyOED
# fatou-ignore unused-import: loading it brings the extension that defines the integrator
import SciMLBase

# Julia 1.10 does not promise that the extension on SciMLBase has loaded before this one.
if PrecompileTools.workload_enabled(PyOED) && applicable(PyOED.can_step, Tsit5())
    @compile_workload Base.invokelatest(PyOED.library_workload, (Tsit5(), Rodas5P()))
end

end
