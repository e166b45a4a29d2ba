// The user's program, which stanc has written to model.hpp.

#include <stan/model/model_base.hpp>
#include <stan/io/chained_var_context.hpp>
#include <stan/io/random_var_context.hpp>
#include "program.hpp"

// Stan's own base class has every variant of the density compiled, and we call only one.
#define STAN_MODEL_MODEL_BASE_CRTP_HPP
namespace stan::model {
template <typename>
struct model_base_crtp : prob_grad {
  using prob_grad::prob_grad;
  virtual std::string model_name() const = 0;
  virtual void constrained_param_names(std::vector<std::string>&, bool, bool) const = 0;
  virtual void unconstrained_param_names(std::vector<std::string>&, bool, bool) const = 0;
  virtual void transform_inits(const io::var_context&, Vector&, std::ostream*) const = 0;
};
}  // namespace stan::model
#define USING_R  // which leaves out the factory for that class
#include "model.hpp"

struct UsersProgram : Program {
  stan_model model;

  UsersProgram(stan::io::var_context& data, unsigned seed, std::ostream* printed)
      : model(data, seed, printed) {}

  size_t size() const override { return model.num_params_r(); }

  double density(const double* point, double* gradient, std::ostream* printed) const override {
    stan::math::nested_rev_autodiff scope;
    Eigen::Matrix<stan::math::var, -1, 1> theta = Given(point, size());
    stan::math::var total = model.log_prob<true, true>(theta, printed);
    if (gradient) {
      total.grad();
      Result(gradient, size()) = theta.adj();
    }
    return total.val();
  }

  void constrain(Vector& point, Vector& values, bool transformed, bool generated, stan::rng_t& rng,
                 std::ostream* printed) const override {
    model.write_array(rng, point, values, transformed, generated, printed);
  }

  void unconstrain(const stan::io::var_context& values, Vector& point,
                   std::ostream* printed) const override {
    stan::rng_t unused;
    AtPoint at{*this, point};
    stan::io::random_var_context others(at, unused, 0, true);
    model.transform_inits(stan::io::chained_var_context(values, others), point, printed);
  }

  // What `random_var_context` asks of a model. It gets the values at our point, and not its own.
  struct AtPoint {
    const UsersProgram& program;
    Vector& point;
    size_t num_params_r() const { return point.size(); }
    template <typename... Any>
    void get_param_names(Any&&... any) const { program.model.get_param_names(any...); }
    template <typename... Any>
    void get_dims(Any&&... any) const { program.model.get_dims(any...); }
    void write_array(stan::rng_t& rng, std::vector<double>&, std::vector<int>&,
                     std::vector<double>& values, bool, bool, std::ostream* printed) const {
      Vector found;
      program.constrain(point, found, false, false, rng, printed);
      values.assign(found.data(), found.data() + found.size());
    }
  };

  std::vector<std::string> names(bool transformed, bool generated) const override {
    std::vector<std::string> found;
    model.constrained_param_names(found, transformed, generated);
    return found;
  }
};

std::shared_ptr<const Program> new_program(stan::io::var_context& data, unsigned seed,
                                           std::ostream* printed) {
  return std::make_shared<const UsersProgram>(data, seed, printed);
}
