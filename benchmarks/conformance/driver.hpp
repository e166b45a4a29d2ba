// Stands in for CmdStan's main, which has no method that gives outputs at unconstrained points.
#include <stan/io/json/json_data.hpp>
#include <stan/services/util/create_rng.hpp>
#include <fstream>
#include <iostream>

// Stan's base class has virtual functions, for which each density is compiled 16 times.
namespace stan::model {
template <typename>
struct plain_base : prob_grad {
  using prob_grad::prob_grad;
};
}  // namespace stan::model
#define model_base_crtp plain_base
#define final

template <typename Values>
void line(const Values& values) {
  for (const auto& value : values) std::cout << value << ' ';
  std::cout << '\n';
}

// Prints the dimension and the output names. Then, for each count and point on standard input, the
// density with its gradient, and that many draws of the outputs. A rejection leaves its line empty.
template <typename Model>
void evaluate(const char* data_file) {
  std::ifstream file(data_file);
  stan::json::json_data data(file);
  Model model(data, 1, &std::cerr);
  auto rng = stan::services::util::create_rng(1, 1);
  std::vector<std::string> names;
  model.constrained_param_names(names);
  std::cout.precision(17);
  std::cout << model.num_params_r() << '\n';
  line(names);

  Eigen::VectorXd point(model.num_params_r());
  for (int count; std::cin >> count;) {
    for (int at = 0; at < point.size(); ++at) std::cin >> point[at];
    std::vector<double> gradient;
    try {
      Eigen::Matrix<stan::math::var, -1, 1> free = point;
      auto density = model.template log_prob<true, true>(free, &std::cerr);
      density.grad();
      gradient.push_back(density.val());
      for (const auto& value : free) gradient.push_back(value.adj());
    } catch (const std::exception& error) {
      std::cerr << error.what() << '\n';
    }
    stan::math::recover_memory();
    line(gradient);
    while (count--) {
      Eigen::VectorXd outputs;
      try {
        model.write_array(rng, point, outputs, true, true, &std::cerr);
      } catch (const std::exception& error) {
        std::cerr << error.what() << '\n';
        outputs.resize(0);
      }
      line(outputs);
    }
  }
}
