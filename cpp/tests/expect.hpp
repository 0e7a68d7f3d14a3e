// What the core's tests share.
#pragma once

namespace fasttem {

void expect_below(const char* what, double error, double limit);

// Each banded factor against a dense one.
void test_factors();

}  // namespace fasttem
