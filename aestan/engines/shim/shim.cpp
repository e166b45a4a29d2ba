// A program's C interface, and Stan's sampler. This file is compiled once for each CmdStan.
// The bs_* functions follow BridgeStan's convention, as stanli's do. But the density always has its
// Jacobian and drops constants, whatever their flags ask.

#include <stan/mcmc/hmc/nuts/adapt_diag_e_nuts.hpp>
#include <stan/io/json/json_data.hpp>
#include "program.hpp"

#ifdef _WIN32
#define EXPORTED extern "C" __declspec(dllexport)
#else
#define EXPORTED extern "C" __attribute__((visibility("default")))
#endif

static void (*on_print)(const char*, size_t) = nullptr;

// Each thread's own. It is on the heap, since a library has little room for such values.
struct Workspace {
  stan::math::ad_tape_observer tapes;  // for this thread, and for those that help it in reduce_sum
  std::ostringstream printed;
};
static thread_local std::unique_ptr<Workspace> workspace;

// Pass on what the program prints during the work, however that ends.
template <typename Work>
void printing(Work work) {
  if (!workspace) workspace = std::make_unique<Workspace>();
  struct PassOn {
    std::ostringstream& printed;
    ~PassOn() {
      if (printed.tellp() <= 0) return;
      on_print(printed.str().data(), printed.str().size());
      printed.str("");
    }
  } at_exit{workspace->printed};
  work(&workspace->printed);
}

template <typename Work>
int guarded(char** error, Work work) {
  try {
    printing(work);
    return 0;
  } catch (const std::exception& failure) {
    *error = strdup(failure.what());
    return -1;
  }
}

// An emitted program in stanli, with its BridgeStan functions. Its parameters are z and g, and its
// transformed ones the layers' log Jacobian and θ. Its density is that Jacobian and g · θ.
struct Decoder {
  const void* model;
  int (*constrain)(const void*, bool, bool, const double*, double*, void*, char**);
  int (*gradient)(const void*, bool, bool, const double*, double*, double*, char**);
  void (*free_error)(char*);

  template <typename Function, typename... Arguments>
  void call(Function function, Arguments... arguments) const {
    char* error = nullptr;
    if (!function(model, arguments..., &error)) return;
    free_error(error);
    throw std::domain_error("the layers overflow at this point");
  }
};

// The user's program over θ. Behind a decoder it is the program over z, by the chain rule.
struct Model {
  std::shared_ptr<const Program> program;
  size_t size;
  Decoder decoder{};

  size_t num_params_r() const { return size; }

  double density(const double* point, double* gradient, std::ostream* printed) const {
    if (!decoder.model) return program->density(point, gradient, printed);
    Vector given = Vector::Zero(size + program->size()), found(given.size() + 1 + program->size());
    given.head(size) = Given(point, size);
    decoder.call(decoder.constrain, true, false, given.data(), found.data(), nullptr);
    const double* theta = found.data() + given.size() + 1;
    double* own_gradient = gradient ? given.data() + size : nullptr;
    double total = found[given.size()] + program->density(theta, own_gradient, printed), unused;
    if (gradient) {
      decoder.call(decoder.gradient, true, true, given.data(), &unused, found.data());
      Result(gradient, size) = found.head(size);
    }
    return total;
  }
};

// Stan's sampler gets its gradients from here.
template <>
void stan::model::gradient(const Model& model, const Vector& point, double& density,
                           Vector& gradient, stan::callbacks::logger& logger) {
  gradient.resize(point.size());
  try {
    printing([&](auto printed) { density = model.density(point.data(), gradient.data(), printed); });
  } catch (const std::domain_error& rejection) {
    logger.warn(rejection.what());
    throw;
  }
}

struct LastRejection : stan::callbacks::logger {
  std::string text;
  void warn(const std::string& message) override { text = message; }
};

struct Nuts {
  unsigned seed, stream, warmup, draws, max_depth, keep_warmup;
  double adapt_delta, step_size;
};

// One chain, as Stan's services run it. It overwrites the step size and the metric with their
// adapted values. `message` is the error, or else the last rejection.
EXPORTED int aestan_nuts(const Model* model, Nuts* nuts, const double* start, double* inv_metric,
                         double* points, double* stats, char** message) {
  return guarded(message, [&](auto) {
    LastRejection logger;
    stan::rng_t rng = stan::services::util::create_rng(nuts->seed, nuts->stream);
    stan::mcmc::adapt_diag_e_nuts<Model, stan::rng_t> sampler(*model, rng);
    stan::mcmc::sample draw(Given(start, model->size), 0, 0);
    sampler.set_metric(Vector(Given(inv_metric, model->size)));
    sampler.set_nominal_stepsize(nuts->step_size);
    sampler.set_max_depth(nuts->max_depth);
    if (nuts->warmup) {
      sampler.get_stepsize_adaptation().set_mu(std::log(10 * nuts->step_size));
      sampler.get_stepsize_adaptation().set_delta(nuts->adapt_delta);
      if (nuts->warmup >= 150) sampler.set_window_params(nuts->warmup, 75, 50, 25, logger);
      sampler.engage_adaptation();
      sampler.z().q = draw.cont_params();
      sampler.init_stepsize(logger);
    }
    for (unsigned done = 1; done <= nuts->warmup + nuts->draws; ++done) {
      draw = sampler.transition(draw, logger);
      if (done == nuts->warmup) sampler.disengage_adaptation();
      if (done <= nuts->warmup && !nuts->keep_warmup) continue;
      std::vector<double> row{draw.log_prob(), draw.accept_stat()};
      sampler.get_sampler_params(row);
      stats = std::copy(row.begin(), row.end(), stats);
      points = std::copy_n(draw.cont_params().data(), model->size, points);
    }
    nuts->step_size = sampler.get_nominal_stepsize();
    Result(inv_metric, model->size) = sampler.z().inv_e_metric_;
    *message = strdup(logger.text.c_str());
  });
}

// The same program and data, behind a decoder from so many values, or behind none.
EXPORTED Model* aestan_decoded(const Model* own, size_t size, const Decoder* decoder) {
  return new Model{own->program, size, *decoder};
}

// For `reduce_sum` and `map_rect`. Only the first call counts.
EXPORTED void aestan_use_threads(int count) { stan::math::init_threadpool_tbb(count); }

EXPORTED Model* bs_model_construct(const char* data, unsigned seed, char** error) {
  Model* model = nullptr;
  guarded(error, [&](auto printed) {
    std::istringstream text(data);
    stan::json::json_data values(text);
    auto program = new_program(values, seed, printed);
    model = new Model{program, program->size()};
  });
  return model;
}

EXPORTED int bs_log_density_gradient(const Model* model, bool, bool, const double* point,
                                     double* density, double* gradient, char** error) {
  return guarded(error, [&](auto printed) { *density = model->density(point, gradient, printed); });
}

EXPORTED int bs_log_density(const Model* model, bool, bool, const double* point, double* density,
                            char** error) {
  return bs_log_density_gradient(model, true, true, point, density, nullptr, error);
}

// Unlike BridgeStan's, this keeps the values that came before a failure. The others are NaN.
EXPORTED int bs_param_constrain(const Model* model, bool transformed, bool generated,
                                const double* point, double* values, stan::rng_t* rng,
                                char** error) {
  Vector theta = Given(point, model->size), found;
  int status = guarded(error, [&](auto printed) {
    model->program->constrain(theta, found, transformed, generated, *rng, printed);
  });
  Result(values, found.size()) = found;
  return status;
}

// Unlike BridgeStan's, this takes any parameters that are left out from the point.
EXPORTED int bs_param_unconstrain_json(const Model* model, const char* values, double* point,
                                       char** error) {
  return guarded(error, [&](auto printed) {
    std::istringstream text(values);
    Vector theta = Given(point, model->size);
    model->program->unconstrain(stan::json::json_data(text), theta, printed);
    Result(point, model->size) = theta;
  });
}

// The names are separated by commas, and last until the next call.
EXPORTED const char* bs_param_names(const Model* model, bool transformed, bool generated) {
  static std::string joined;
  joined.clear();
  for (const std::string& name : model->program->names(transformed, generated))
    joined += (joined.empty() ? "" : ",") + name;
  return joined.c_str();
}

// The stream is stanli's too, so both engines give the same random outputs.
EXPORTED stan::rng_t* bs_rng_construct(unsigned seed, char**) {
  return new stan::rng_t(stan::services::util::create_rng(seed, 0));
}

EXPORTED int bs_param_unc_num(const Model* model) { return model->size; }
EXPORTED void bs_model_destruct(Model* model) { delete model; }
EXPORTED void bs_rng_destruct(stan::rng_t* rng) { delete rng; }
EXPORTED void bs_free_error_msg(char* message) { free(message); }
EXPORTED void bs_set_print_callback(decltype(on_print) callback, char**) { on_print = callback; }
