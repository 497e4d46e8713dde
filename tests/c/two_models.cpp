// Two generated models in one C++ program. Each must answer with its own tables.
#include <cstdio>

#include "large/large.h"
#include "small/small.h"

int main()
{
    large_model_t large;
    small_model_t small;
    large_model_init(&large, 500000);
    small_model_init(&small, 500000);
    std::printf("%ld %ld\n", long{large_model_step(&large, 0, 250)}, long{small_model_step(&small, 0, 250)});
}
