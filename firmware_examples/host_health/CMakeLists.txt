cmake_minimum_required(VERSION 3.13)
project(host_health LANGUAGES C)

set(CELL_DIR "${CMAKE_CURRENT_SOURCE_DIR}/../../bmsgen-demo/cell" CACHE PATH "Written by bmsgen generate --name cell")
if(NOT EXISTS "${CELL_DIR}/cell.h")
    message(FATAL_ERROR "There is no cell.h in ${CELL_DIR}. Run `bmsgen demo` in the checkout, or set CELL_DIR.")
endif()
add_subdirectory("${CELL_DIR}" cell)

add_executable(host_health main.c)
target_link_libraries(host_health PRIVATE bmsgen::cell)
