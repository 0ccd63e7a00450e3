// What a device needs from C++ in torch 2.9. Later versions let Python register both.
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>

using c10::Device;
using c10::Stream;

// There is one stream, and nothing ever has to wait for it.
struct Guard : c10::impl::DeviceGuardImplInterface {
    c10::DeviceType type() const override { return c10::kPrivateUse1; }
    c10::DeviceIndex deviceCount() const noexcept override { return 1; }
    Device getDevice() const override { return {type(), 0}; }
    Device exchangeDevice(Device) const override { return getDevice(); }
    void setDevice(Device) const override {}
    void uncheckedSetDevice(Device) const noexcept override {}
    Stream getStream(Device) const override { return Stream(Stream::DEFAULT, getDevice()); }
    Stream getDefaultStream(Device device) const override { return getStream(device); }
    Stream exchangeStream(Stream stream) const override { return stream; }
    void record(void**, const Stream&, c10::DeviceIndex, c10::EventFlag) const override {}
    void block(void*, const Stream&) const override {}
};

struct Hooks : at::PrivateUse1HooksInterface {
    bool hasPrimaryContext(c10::DeviceIndex) const override { return true; }
    bool isBuilt() const override { return true; }
    bool isAvailable() const override { return true; }
};

extern "C" void install() {
    c10::impl::DeviceGuardImplRegistrar(c10::kPrivateUse1, new Guard);
    at::RegisterPrivateUse1HooksInterface(new Hooks);
}
