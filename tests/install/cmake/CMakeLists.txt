cmake_minimum_required(VERSION 3.13)
project(consumer C)
find_package(polder 0.1 REQUIRED)

add_executable(shared ../consumer.c)
target_link_libraries(shared PRIVATE polder::polder)

add_executable(static ../consumer.c)
target_link_libraries(static PRIVATE polder::static)
