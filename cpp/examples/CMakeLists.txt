cmake_minimum_required(VERSION 3.21)
project(fasttem_examples LANGUAGES CXX)

find_package(fasttem REQUIRED)
add_executable(round_trip round_trip.cpp)
target_link_libraries(round_trip PRIVATE fasttem::fasttem)
