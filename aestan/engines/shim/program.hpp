// All that the shim needs of a Stan program. Only `program.cpp` is compiled again for each.

#include <stan/math/prim/fun/Eigen.hpp>
#include <stan/io/var_context.hpp>
#include <stan/services/util/create_rng.hpp>
#include <memory>

using Vector = Eigen::VectorXd;
using Given = Eigen::Map<const Vector>;
using Result = Eigen::Map<Vector>;

struct Program {
  virtual ~Program() = default;
  virtual size_t size() const = 0;
  // With the Jacobian, and without constants. The gradient may be null.
  virtual double density(const double* point, double* gradient, std::ostream* printed) const = 0;
  virtual void constrain(Vector& point, Vector& values, bool transformed, bool generated,
                         stan::rng_t& rng, std::ostream* printed) const = 0;
  // Put these values into the point. The parameters that they lack keep their constrained values.
  virtual void unconstrain(const stan::io::var_context& values, Vector& point,
                           std::ostream* printed) const = 0;
  virtual std::vector<std::string> names(bool transformed, bool generated) const = 0;
};

std::shared_ptr<const Program> new_program(stan::io::var_context& data, unsigned seed,
                                           std::ostream* printed);
