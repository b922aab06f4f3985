// Runs an exported pyramid with no Python. It reads float32 frames from standard input, and prints the
// nearest obstacle's time of flight after each block.
//
//   g++ -std=c++17 -I$PREFIX/include/onnxruntime -I$PREFIX/include/onnxruntime/core/session scripts/drive.cpp \
//       -L$PREFIX/lib -Wl,-rpath,$PREFIX/lib -lonnxruntime -o drive
//   ./drive exported 200 < frames.bin
#include <onnxruntime_cxx_api.h>

#include <algorithm>
#include <cstdio>
#include <string>
#include <vector>

using Values = std::vector<Ort::Value>;
static Ort::AllocatorWithDefaultOptions allocator;

static size_t size_of(const Ort::Value& tensor) { return tensor.GetTensorTypeAndShapeInfo().GetElementCount(); }

static Values run(Ort::Session& program, const Ort::Value* inputs) {
  std::vector<Ort::AllocatedStringPtr> kept;
  std::vector<const char*> in, out;
  for (size_t k = 0; k < program.GetInputCount(); k++)
    in.push_back(kept.emplace_back(program.GetInputNameAllocated(k, allocator)).get());
  for (size_t k = 0; k < program.GetOutputCount(); k++)
    out.push_back(kept.emplace_back(program.GetOutputNameAllocated(k, allocator)).get());
  return program.Run(Ort::RunOptions{}, in.data(), inputs, in.size(), out.data(), out.size());
}

int main(int count, char** words) try {
  if (count != 3) throw std::invalid_argument("usage: drive FOLDER FRAMES_IN_A_BLOCK < frames.bin");
  Ort::Env environment;
  Ort::SessionOptions options;
  options.SetIntraOpNumThreads(1);
  Ort::Session step(environment, (std::string(words[1]) + "/step.onnx").c_str(), options);
  Ort::Session obstacles(environment, (std::string(words[1]) + "/obstacles.onnx").c_str(), options);

  // The block comes first, and then the state, which for a pyramid starts as zeros.
  Values inputs;
  for (size_t k = 0; k < step.GetInputCount(); k++) {
    auto shape = step.GetInputTypeInfo(k).GetTensorTypeAndShapeInfo().GetShape();
    std::replace(shape.begin(), shape.end(), int64_t{-1}, int64_t{std::stoi(words[2])});
    inputs.push_back(Ort::Value::CreateTensor<float>(allocator, shape.data(), shape.size()));
    std::fill_n(inputs[k].GetTensorMutableData<float>(), size_of(inputs[k]), 0.0f);
  }
  const size_t block = size_of(inputs[0]);
  while (std::fread(inputs[0].GetTensorMutableData<float>(), sizeof(float), block, stdin) == block) {
    Values state = run(step, inputs.data());
    std::move(state.begin(), state.end(), inputs.begin() + 1);
    const Values found = run(obstacles, inputs.data() + 1);  // clear_tof and tof
    const float* tof = found[1].GetTensorData<float>();
    std::printf("%g\n", *std::min_element(tof, tof + size_of(found[1])));
  }
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s\n", error.what());
  return 2;
}
